"""From a formula such as "age:year + region" to the list of effects that it stands for."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, combinations
from typing import Any

import pandas as pd

from bayesmort.data.strata import identifying_columns, is_constant_within
from bayesmort.errors import ArgumentError

TIMES = ("year", "cohort")
_CATEGORICAL = re.compile(r"C\(\s*`?([^`(),]+?)`?\s*\)")
_EXAMPLE = '"age:sex + age:year + region + region:age"'
_MOST_EFFECTS = 100
# With fewer years or ages, a cohort effect cannot be told from those of age and year.
_FEWEST_YEARS, _FEWEST_AGES = 10, 5


@dataclass(frozen=True)
class Effect:
    """One term of a formula: the strata and covariates, the age and the time that it varies by.

    `time` is "year", "cohort", "shock" or "". A `spatial` effect is the share that neighbours have
    in common.
    """

    factors: tuple[str, ...] = ()
    by_age: bool = False
    time: str = ""
    spatial: bool = False

    @property
    def words(self) -> tuple[str, ...]:
        return *self.factors, *["age"] * self.by_age, *[self.time] * bool(self.time)

    @property
    def label(self) -> str:
        """As a formula writes it."""
        return ":".join(word if word.isidentifier() else f"`{word}`" for word in self.words)

    @property
    def name(self) -> str:
        """What the names of its parameters start with."""
        return re.sub(r"\W+", "_", "_".join(self.words + ("spatial",) * self.spatial))

    @property
    def is_departure(self) -> bool:
        """Whether it is a group's departure from the rest. The sexes have a whole surface each."""
        return bool(set(self.factors) - {"sex"})


@dataclass(frozen=True)
class Formula:
    """The effects, with their margins, and the numeric columns that were asked for as labels."""

    effects: tuple[Effect, ...]
    categorical: frozenset[str] = frozenset()

    @property
    def factors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for effect in self.effects for name in effect.factors))


def parse(formula: Any) -> Formula:
    """A formula with each interaction's margins added, or a refusal."""
    if not isinstance(formula, str):
        raise ArgumentError(f"formula must be text, such as {_EXAMPLE}; got {formula!r}.")
    return _parsed(formula)


@lru_cache(maxsize=64)
def _parsed(formula: str) -> Formula:
    stated, categorical = _stated_words(formula)
    order = sorted(dict.fromkeys(chain(*stated)), key=lambda word: word == "sex")
    effects: list[Effect] = []
    for words in stated:
        words = sorted(words, key=order.index)
        for count in range(1, len(words) + 1):
            effects += map(_effect, combinations(words, count))
    # A common surface over ages and years holds any change that is the same at all ages.
    surfaces = [e for e in effects if e.by_age and e.time == "year" and not e.is_departure]
    absorbed = {replace(effect, by_age=False) for effect in surfaces}
    kept = [effect for effect in dict.fromkeys(effects) if effect not in absorbed]
    kept.sort(
        key=lambda effect: (
            [order.index(name) for name in effect.factors if name != "sex"]
            + [-1] * ("sex" in effect.factors)
        )
    )
    return Formula(tuple(kept), frozenset(categorical))


def _stated_words(formula: str) -> tuple[list[list[str]], set[str]]:
    """The words of each term as written. Nothing in a formula is evaluated."""
    import formulaic
    from formulaic.errors import FormulaicError

    response, tilde, right = formula.rpartition("~")
    if tilde and response.strip() not in ("", "deaths"):
        raise ArgumentError(f"formula models the deaths, so leave out {response + tilde!r}.")
    if right.count("*") > 8 or len(right) > 2000:
        raise ArgumentError(f"formula has too many terms; the limit is {_MOST_EFFECTS}.")
    try:
        terms = formulaic.Formula(right, _ordering="none")
        stated = [[(f.expr, f.eval_method.value) for f in term.factors] for term in terms]
    except (FormulaicError, SyntaxError, AttributeError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise ArgumentError(
            f"formula {formula!r} cannot be read ({reason}). Join terms with + and the parts of "
            f"an interaction with :, as in {_EXAMPLE}. Put a name with spaces between backticks."
        ) from error
    if [("1", "literal")] not in stated:
        raise ArgumentError("The model always has an overall level, so leave out 0 and -1.")
    stated.remove([("1", "literal")])
    if len(stated) > _MOST_EFFECTS or max(map(len, stated), default=0) > 6:
        raise ArgumentError(
            f"formula may have {_MOST_EFFECTS} terms, and an interaction 6 parts. Shorten it."
        )
    categorical = set()

    def word(expression: str, kind: str) -> str:
        if kind == "lookup":
            return expression
        if (match := _CATEGORICAL.fullmatch(expression)) and match[1] not in ("age", *TIMES):
            categorical.add(match[1])
            return match[1]
        raise ArgumentError(
            f"formula cannot compute {expression}. It takes age, year, cohort, the columns of "
            "data.strata, and C(column) for numbers that are labels. Add a computed column with "
            "data.with_strata, and choose a term's prior with kernels=."
        )

    return [[word(*factor) for factor in term] for term in stated], categorical


def _effect(words: Sequence[str]) -> Effect:
    times = [word for word in words if word in TIMES]
    if "cohort" in times and {"age", "year"} & set(words):
        raise ArgumentError(
            f"formula cannot have {':'.join(words)}, since a cohort is an age and a year already. "
            "Write cohort alone, or with a stratum."
        )
    factors = tuple(dict.fromkeys(word for word in words if word not in ("age", *TIMES)))
    return Effect(factors, "age" in words, "".join(times[:1]))


def default_formula(strata: pd.DataFrame, n_ages: int, n_years: int, named: Iterable[str]) -> str:
    """A surface for each sex, and departures from it for the strata that tell populations apart.

    A stratum that only groups another, as states do counties, gets a level alone. So does one that
    is `named` as having neighbours. Covariates are left to the user's own formula.
    """
    has_sexes = "sex" in strata and strata["sex"].notna().all() and strata["sex"].nunique() > 1
    sex = "sex:" if has_sexes else ""
    terms = [f"{sex}age:year"]
    if n_years >= _FEWEST_YEARS and n_ages >= _FEWEST_AGES:
        terms.append(f"{sex}cohort")

    labels = [name for name in strata if strata[name].dtype.kind not in "iuf" or name in named]
    labels = [name for name in labels if name != "sex" and strata[name].notna().all()]
    table = strata[["sex"] * has_sexes + labels].assign(population=strata.index)
    # The finest come first, so that those which group them are not taken as telling anything apart.
    finest_first = sorted(labels, key=lambda name: (-table[name].nunique(), name not in named))
    keys = identifying_columns(table[["sex"] * has_sexes + finest_first + ["population"]])
    keys = ["population"] if "population" in keys else [name for name in keys if name != "sex"]

    def is_coarser(name: str) -> bool:
        codes = pd.factorize(table[name])[0]
        is_renaming = any(is_constant_within(table[key].to_numpy(), codes) for key in keys)
        return name not in keys and codes.any() and (name in named or not is_renaming)

    for key in keys:
        terms.append(Effect((key,), True, "year").label)
        if has_sexes and key != "population":
            terms.append(Effect((key, "sex"), True).label)
    terms += [Effect(pair).label for pair in combinations(keys, 2)]
    terms += [Effect((name,)).label for name in labels if is_coarser(name)]
    return " + ".join(terms)
