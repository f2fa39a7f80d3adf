"""The prior that each kind of effect gets, as names of kernels and typical scales.

The common surface has the parts of `StructuralGP`, with the amplitudes that it was tuned to. The
departures' shapes were chosen on Bavaria's districts up to 2014.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from bayesmort.errors import ArgumentError, check_choice
from bayesmort.models.hierarchical.formula import Effect, parse
from bayesmort.models.terms.kernels import FAMILIES
from bayesmort.priors import Prior, log_normal

# What a user may choose for an axis of a term.
KERNELS = (*FAMILIES, "independent", "linear", "random_walk")
_PER_YEAR = {"linear": 0.003, "random_walk": 0.01}


class Ingredient(NamedTuple):
    """A part of a term: the kernels that `grid` knows by these names, and its scale's prior.

    The scale is called `<effect>_<suffix>_sd`, and is fixed at `median` if it has no `spread`.
    Parts with the same suffix share the first one's scale, in the ratio of their medians.
    """

    suffix: str
    median: float
    spread: float | None
    age: str = ""
    time: str = ""
    rough: bool = False


@dataclass(frozen=True)
class Recipe:
    """The parts of an effect, and the share of their variance that smooth axes keep.

    With `by_slope` the effect is a yearly rate of change, which is multiplied by the time elapsed.
    """

    effect: Effect
    parts: tuple[Ingredient, ...]
    share: float = 0.99
    by_slope: bool = False

    def scale(self, part: Ingredient) -> str | None:
        words = self.effect.name, part.suffix, "sd"
        return None if part.spread is None else "_".join(filter(None, words))

    def size(self, part: Ingredient) -> float:
        """What multiplies the part's scale."""
        if part.spread is None:
            return part.median
        return part.median / next(each for each in self.parts if each.suffix == part.suffix).median

    @property
    def priors(self) -> dict[str, Prior]:
        priors: dict[str, Prior] = {}
        for part in self.parts:
            if (name := self.scale(part)) and part.spread:
                priors.setdefault(name, log_normal(part.median, part.spread))
        return priors

    def suited(self, *, is_detailed: bool, has_open_age: bool) -> Recipe:
        """Without the parts that some data have no room or no use for."""
        parts = [part for part in self.parts if is_detailed or not part.rough]
        return replace(self, parts=tuple(p for p in parts if has_open_age or p.age != "open"))


_LINE = Ingredient("line", 0.7, None, "line")
_AGE = (
    _LINE,
    Ingredient("infant", 0.5, None, "infant"),
    Ingredient("open", 0.3, None, "open"),
    Ingredient("smooth", 0.55, 0.5, "level"),
    Ingredient("rough", 0.003, 1.0, "independent"),
)
_SURFACE = (
    Ingredient("slope_broad", 0.002, 0.8, "broad", "slope"),
    Ingredient("slope_local", 0.0006, 0.8, "local", "slope"),
    Ingredient("walk_broad", 0.005, 0.4, "broad", "random_walk"),
    Ingredient("walk_local", 0.008, 0.4, "local", "random_walk"),
    Ingredient("drift_broad", 0.007, 0.2, "broad", "drift"),
    Ingredient("drift_local", 0.002, 0.3, "local", "drift"),
    Ingredient("yearly_broad", 0.012, 0.5, "yearly_broad", "independent"),
    Ingredient("yearly_local", 0.0035, 0.5, "yearly_local", "independent"),
    # An open group's rate moves with its make-up, and with each revision of its population.
    Ingredient("open", 0.01, 1.0, "open", "random_walk"),
)
_PERIOD = tuple(
    part._replace(suffix=part.suffix.removesuffix("_broad"), age="") for part in _SURFACE[:-1:2]
)
_COHORT = (
    Ingredient("smooth", 0.06, 0.4, time="smooth"),
    Ingredient("rough", 0.009, 0.7, time="independent"),
)
_YOUTH = (Ingredient("", 0.06, 0.6, time="smooth"),)
_SHOCK = (
    Ingredient("broad", 0.07, 0.5, "broad", "pulses"),
    Ingredient("local", 0.015, 0.7, "local", "pulses"),
)

# By whether the effect varies by age, and by its time.
_COMMON = {
    (True, ""): _AGE,
    (True, "year"): _SURFACE,
    (False, "year"): _PERIOD,
    (False, "cohort"): _COHORT,
    (False, "youth"): _YOUTH,
    (True, "shock"): _SHOCK,
}
_OF_SEXES = {
    (False, ""): (Ingredient("", 0.35, 0.5),),
    (True, ""): (
        Ingredient("smooth", 0.3, 0.5, "level"),
        Ingredient("open", 0.2, None, "open"),
        Ingredient("rough", 0.003, 1.0, "independent"),
    ),
    (True, "year"): tuple(
        part._replace(suffix=part.suffix.partition("_")[0], median=0.7 * part.median, spread=0.6)
        for part in _SURFACE
    ),
    (False, "year"): tuple(part._replace(median=0.7 * part.median) for part in _PERIOD),
    (False, "cohort"): (Ingredient("", 0.04, 0.6, time="smooth"),),
    (True, "shock"): tuple(part._replace(suffix="", median=0.4 * part.median) for part in _SHOCK),
}
_DEPARTURES = {
    (False, ""): (Ingredient("", 0.03, 1.0),),
    (True, ""): (
        Ingredient("young", 0.06, 1.0, "young"),
        Ingredient("old", 0.03, 1.0, "old"),
        Ingredient("open", 0.05, 1.0, "open"),
        Ingredient("rough", 0.005, 1.0, "independent", rough=True),
    ),
    (False, "year"): (
        Ingredient("trend", 0.0015, 1.0, time="damped"),
        Ingredient("wander", 0.007, 1.0, time="wander"),
        Ingredient("yearly", 0.005, 1.0, time="independent", rough=True),
    ),
    (True, "year"): (
        Ingredient("", 0.002, 1.0, "young"),
        Ingredient("", 0.001, 1.0, "old"),
        Ingredient("open", 0.002, 1.0, "open"),
    ),
    (False, "cohort"): (Ingredient("", 0.02, 1.0, time="smooth"),),
    (False, "shock"): (Ingredient("", 0.03, 1.0, time="pulses"),),
}
# Against a reference, which has the shape and the trend already.
_RATIOS = {
    (False, ""): (Ingredient("", 0.3, 0.6),),
    (True, ""): (Ingredient("", 0.12, 0.7, "ratio"),),
    (False, "year"): (Ingredient("", 0.007, 0.6, time="random_walk"),),
}


def recipe_of(effect: Effect, kernels: Mapping[str, tuple[str, ...]], *, of_ratio: bool) -> Recipe:
    """The effect's prior: that of its kind, unless the user chose its `kernels`."""
    kind = effect.by_age, effect.time
    if chosen := kernels.get(canonical_label(effect)):
        has_line = effect == Effect(by_age=True) and not of_ratio
        return _chosen_recipe(effect, chosen, has_line)
    if of_ratio and kind in _RATIOS and not (effect.factors and effect.time):
        is_interaction = len(effect.words) > 1
        return Recipe(effect, _scaled(_RATIOS[kind], 0.5 if is_interaction else 1.0), 0.9995)
    if effect.is_departure or of_ratio:
        return _departure_recipe(effect)
    if effect.factors:
        return Recipe(effect, _OF_SEXES[kind], 0.98)
    return Recipe(effect, _COMMON[kind], 0.997)


def _departure_recipe(effect: Effect) -> Recipe:
    """Interactions of strata are smaller than their margins, and these and fields are smooth."""
    kind, is_crossed = (effect.by_age, effect.time), len(effect.factors) > 1
    parts = _scaled(_DEPARTURES[kind], 0.5 if is_crossed else 1.0)
    if is_crossed or effect.spatial:
        parts = tuple(part for part in parts if not part.rough)
    if effect.spatial:
        parts = tuple(part for part in parts if part.age != "open")
    is_minor = effect.spatial or len(effect.words) > 2
    return Recipe(effect, parts, 0.95 if is_minor else 0.99, by_slope=kind == (True, "year"))


def _scaled(parts: tuple[Ingredient, ...], factor: float) -> tuple[Ingredient, ...]:
    return tuple(part._replace(median=factor * part.median) for part in parts)


def _chosen_recipe(effect: Effect, chosen: tuple[str, ...], has_line: bool) -> Recipe:
    age, time = chosen[0] * effect.by_age, chosen[-1] * bool(effect.time)
    usual = 0.05 if effect.is_departure or effect.time else 0.3
    part = Ingredient("", _PER_YEAR.get(time, usual), 1.0, age, time)
    return Recipe(effect, (_LINE, part) if has_line else (part,), 0.999)


def canonical_label(effect: Effect) -> str:
    """The same for every order in which its strata may be written."""
    return replace(effect, factors=tuple(sorted(effect.factors))).label


def checked_kernels(kernels: Any) -> dict[str, tuple[str, ...]]:
    """The option `kernels`, by canonical label and with a kernel for each axis."""
    if kernels is None:
        return {}
    if not isinstance(kernels, Mapping):
        raise ArgumentError(
            f'kernels must map terms to kernels, as in {{"region:year": "random_walk"}}; got '
            f"{kernels!r}."
        )
    checked = {}
    for label, chosen in kernels.items():
        effects = parse(label).effects
        effect = max(effects, key=lambda each: len(each.words), default=Effect())
        names = tuple(chosen) if isinstance(chosen, tuple | list) else (chosen,)
        axes = ["age"] * effect.by_age + [effect.time] * bool(effect.time)
        if len(names) != len(axes) or any(set(e.words) - set(effect.words) for e in effects):
            raise ArgumentError(
                f"kernels[{label!r}] must name one term, and give a kernel for each of its axes: "
                f"{' and then '.join(axes) or 'it has none, so replace its scale with priors='}."
            )
        for name in names:
            check_choice(f"kernels[{label!r}]", name, KERNELS)
        checked[canonical_label(effect)] = names
    return checked
