"""Simulated paths of future mortality."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort._support.display import as_html, as_text
from bayesmort.data import MortalityData
from bayesmort.data.pooling import sexes_of, strata_coordinates, with_sexes
from bayesmort.data.probabilities import female_weights
from bayesmort.data.summary import named_briefly, span_of
from bayesmort.errors import ArgumentError, check_choice, check_fraction
from bayesmort.inference.compat import arviz_container
from bayesmort.inference.options import Seed
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.exposure import labelled_exposure
from bayesmort.results.observation import Observation
from bayesmort.results.plausibility import implausibilities
from bayesmort.results.read_only import read_only
from bayesmort.results.scales import SCALES, Scale, on_scale
from bayesmort.results.steering import Values, scaling_factors
from bayesmort.results.streams import stream_of, stream_rng
from bayesmort.results.totals import addition
from bayesmort.results.views import Scaling, View, at_ages

# Sorting copies its input, so paths with more values than this are sorted a part at a time.
_MOST_SORTED_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Paths of future death rates, with parameter and process uncertainty.

    Attributes
    ----------
    death_rates
        Central rates (chain, draw, age, year), with `population` before `age` for a pool.
    data
        The data that the model was fitted to.
    fitted_central
        The fit's `central` rates for those years, so that tables and plots can join the two.
    model_name, method, jump_off, converged
        Where the forecast came from.
    indices
        The simulated period and cohort indices (chain, draw, ..., year or cohort) by name, for a
        model that has them. They are the model's own: no jump-off, steering or factor is in them.
    long_term_rate
        The yearly fall that the forecast was steered to, or None.

    See Also
    --------
    Fit.forecast : Makes one.
    life_expectancy, annuity, improvement_rates, export : Take one.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> forecast = fit.forecast(20, seed=1)
    >>> forecast.death_rates.shape, forecast.warnings
    ((1, 1000, 30, 20), ())
    """

    death_rates: xr.DataArray
    data: MortalityData
    fitted_central: xr.DataArray
    model_name: str
    method: str
    jump_off: str
    converged: bool
    _observation: Observation
    _expected: xr.DataArray | None = field(default=None)
    indices: Mapping[str, xr.DataArray] = field(default_factory=dict)
    long_term_rate: xr.DataArray | None = None
    _adjustments: Mapping[str, str] = field(default_factory=dict)
    _notes: tuple[str, ...] = ()
    # What the check found before the user scaled or regrouped the rates.
    _earlier_warnings: tuple[str, ...] | None = None
    _stream: int | None = None
    # What the user laid over the model's rates. A closure of old ages needs them apart.
    _views: tuple[View, ...] = ()
    # For one of a pool's two sexes, the other: a closure keeps them from crossing.
    _other_sex: Forecast | None = None
    # For totals that were given projected exposures, their own, which weigh them in a next total.
    _exposure: xr.DataArray | None = None

    def __post_init__(self) -> None:
        for name in ("death_rates", "fitted_central", "_expected"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, self._with_sex(getattr(self, name)))
        for name in ("death_rates", "fitted_central", "_expected", "long_term_rate"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, read_only(getattr(self, name)))
        indices = {name: read_only(index) for name, index in self.indices.items()}
        object.__setattr__(self, "indices", indices)

    def _with_sex(self, rates: xr.DataArray) -> xr.DataArray:
        """An array that is taken out of the forecast still tells a price whose rates it holds."""
        is_one_sex = self.data.sex in ("female", "male")
        return rates.assign_attrs(sex=self.data.sex) if is_one_sex else rates

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What is implausible in the forecast, each with what to try. Empty for a sound one."""
        if self._earlier_warnings is not None:
            return self._earlier_warnings
        return (*implausibilities(self, self._expected), *self._notes)

    @property
    def death_probabilities(self) -> xr.DataArray:
        """Paths of q as a life table has it: 1 - exp(-m), but for infants and age groups."""
        return self._on_scale(self.death_rates, "q").rename("death_probabilities")

    def _on_scale(self, rates: xr.DataArray, scale: Scale) -> xr.DataArray:
        return on_scale(rates, scale, sexes_of(self.data))

    @cached_property
    def central(self) -> xr.DataArray:
        """The point forecast of the rate (age, year).

        It is the median of the paths; for an "ml" fit, every index is at its expected value.
        """
        if self._expected is not None:
            return self._expected.rename("central")
        return read_only(self._with_sex(path_medians(self.death_rates)).rename("central"))

    @property
    def idata(self) -> Any:
        """The paths as `death_rates` in the group `predictions` of ArviZ's container."""
        return arviz_container({"predictions": self.death_rates.to_dataset(name="death_rates")})

    @property
    def ages(self) -> np.ndarray:
        return self.death_rates["age"].to_numpy()

    @property
    def years(self) -> np.ndarray:
        return self.death_rates["year"].to_numpy()

    def interval(self, level: float = 0.95, *, scale: Scale = "m") -> xr.DataArray:
        """Equal-tailed limits (bound, age, year) of the underlying rate: lower and upper.

        Observed rates scatter around it; for their interval see `predict_deaths`.

        Parameters
        ----------
        level
            The share of the paths between the limits.
        scale
            The rate "m", the probability "q", "log_m" or "logit_q".

        Returns
        -------
        xarray.DataArray

        See Also
        --------
        to_frame : The same limits beside the central forecast.

        Examples
        --------
        >>> import bayesmort as bm
        >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
        >>> fit.forecast(5, seed=1).interval(0.8, scale="q").dims
        ('bound', 'age', 'year')
        """
        check_choice("scale", scale, SCALES)
        return self._on_scale(equal_tailed_interval(self.death_rates, level), scale).rename(
            "interval"
        )

    def to_frame(self, level: float = 0.95, *, scale: Scale = "m") -> pd.DataFrame:
        """A row for each age and year, with any strata and the columns central, lower and upper.

        Parameters
        ----------
        level, scale
            As in `interval`.

        Returns
        -------
        pandas.DataFrame

        See Also
        --------
        export : Writes it to a file.

        Examples
        --------
        >>> import bayesmort as bm
        >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
        >>> list(fit.forecast(5, seed=1).to_frame())
        ['age', 'year', 'central', 'lower', 'upper']
        """
        limits = self.interval(level, scale=scale).to_dataset("bound")
        table = limits.assign(central=self._on_scale(self.central, scale))[
            ["central", "lower", "upper"]
        ]
        rows = table.reset_coords(drop=True).to_dataframe(self.central.dims).reset_index()
        for place, (name, (_, labels)) in enumerate(strata_coordinates(self.data).items(), 1):
            rows.insert(place, name, np.repeat(labels, len(rows) // len(labels)))
        return rows

    def predict_deaths(self, exposure: Any, *, seed: Seed = None) -> xr.DataArray:
        """Paths of deaths, with observation noise.

        Parameters
        ----------
        exposure
            Central exposures: one number, one for each age or for each year, or an array (age,
            year). A `MortalityData`, `DataArray`, `Series` or `DataFrame` is matched by its labels,
            and may cover only some ages and years. A flat array that fits both is refused.
        seed
            An integer or a NumPy generator, which makes the noise repeatable.

        Returns
        -------
        xarray.DataArray
            Deaths (chain, draw, age, year).

        See Also
        --------
        Fit.predict_deaths : The same for the fitted years.

        Examples
        --------
        >>> import bayesmort as bm
        >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
        >>> fit.forecast(5, seed=1).predict_deaths(10_000, seed=1).shape
        (1, 1000, 30, 5)
        """
        exposure = labelled_exposure(exposure, self.central)
        wanted = {str(dim): exposure[dim].to_numpy() for dim in exposure.dims}
        # In the forecast's own order, a seed gives a cell the same noise however it was listed.
        indexes = self.central.indexes
        labels = {
            dim: indexes[dim][indexes[dim].isin(each)].to_numpy() for dim, each in wanted.items()
        }
        observation = self._observation.select(**labels)
        rng = stream_rng(seed, self._noise_stream)
        exposure = exposure.sel(labels) if exposure.indexes else exposure
        deaths = observation.simulate(self.death_rates.sel(labels), exposure, rng)
        return deaths.sel(
            {d: each for d, each in wanted.items() if each.tolist() != labels[d].tolist()}
        )

    def scale(self, factor: Values | pd.DataFrame, *, on: Literal["m", "q"] = "m") -> Forecast:
        """The forecast with its future mortality multiplied, for a stress test or a select group.

        The factor reaches the ages that a life table or a price adds. The fitted years stay as
        they are, and so do `indices` and `warnings`.

        Parameters
        ----------
        factor
            One number; one for each age or each year, as an array, a dict or a `Series`; a dict by
            population, or by the labels of a stratum such as sex; or a `DataFrame` (age, year) or
            `DataArray`. It must cover the forecast. Older ages take their own factors, or else that
            of the oldest age that has one.
        on
            What is multiplied: the rate "m", or the probability "q" of dying within a year, which
            stops at 1.

        Returns
        -------
        Forecast

        See Also
        --------
        Fit.forecast : Steers the trend with `long_term_rate`.

        Examples
        --------
        >>> import bayesmort as bm
        >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
        >>> forecast = fit.forecast(20, seed=1)
        >>> round(float((forecast.scale(0.85).central / forecast.central).mean()), 2)
        0.85
        """
        check_choice("on", on, ("m", "q"))
        grid = self.death_rates.isel(chain=0, draw=0, drop=True)
        scaling = Scaling(
            scaling_factors(factor, with_sexes(grid, self.data)), on, int(self.years[0])
        )
        by_age = grid.transpose(..., "year", "age")
        factors = at_ages(scaling.factors, self.ages).variable.set_dims(by_age.sizes).to_numpy()
        infants = (self.ages == 0) & (grid["age_width"].to_numpy() == 1)
        female = female_weights(sexes_of(self.data)).reshape(*grid.shape[:-2], 1)

        def scaled(rates: xr.DataArray) -> xr.DataArray:
            values = rates.to_numpy().swapaxes(-1, -2)
            values = scaling.applied(values, factors.astype(rates.dtype), infants, female)
            return rates.copy(deep=False, data=values.swapaxes(-1, -2))

        earlier = f"{self._adjustments['Scaled']}, then " if "Scaled" in self._adjustments else ""
        return replace(
            self,
            death_rates=scaled(self.death_rates),
            _expected=None if self._expected is None else scaled(self._expected),
            _adjustments={**self._adjustments, "Scaled": earlier + scaling.size},
            _earlier_warnings=self.warnings,
            _views=(*self._views, scaling),
        )

    def select(
        self,
        *,
        population: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> Forecast:
        """The forecast of one population of a pool, or of several.

        Parameters
        ----------
        population
            A name, or a list of names for a smaller pool.
        where
            A label or a list of labels for some of the strata, such as `{"sex": "male"}`.

        Returns
        -------
        Forecast

        See Also
        --------
        MortalityData.select : The same for data.

        Examples
        --------
        >>> import bayesmort as bm
        >>> pool = bm.load_denmark(["female", "male"]).select(ages=(60, 89))
        >>> bm.LiLee().fit(pool, "ml").forecast(5, seed=1).select(population="male").central.dims
        ('age', 'year')
        """
        if population is None and where is None:
            raise ArgumentError("Say which populations to keep, with population= or where=.")
        data = self.data.select(population=population, where=where)
        if not self.data.populations:
            return self
        selected = self._of_populations(data, list(data.populations) or [str(population)])
        sexes = dict(zip(self.data.populations, sexes_of(self.data), strict=True))
        if sorted(map(str, sexes.values())) != ["female", "male"] or data.sex is None:
            return selected
        other = [name for name, sex in sexes.items() if sex != data.sex]
        others = self.data.select(population=other if data.populations else other[0])
        return replace(selected, _other_sex=self._of_populations(others, other))

    def _of_populations(self, data: MortalityData, names: list[str]) -> Forecast:
        dropped = self.data._grid.strata.columns.keys() - data._grid.strata.columns.keys()

        def pick(rates: xr.DataArray) -> xr.DataArray:
            if "population" not in rates.dims:
                return rates
            # An index may belong to only some of the populations.
            present = [name for name in names if name in rates.indexes["population"]]
            is_one = present and not data.populations
            if not is_one:
                return rates.sel(population=present, drop=True).drop_vars(dropped, errors="ignore")
            one = rates.sel(population=present[0], drop=True)
            return one.assign_coords(data._grid.strata.cause_coordinate())

        return replace(
            self,
            death_rates=pick(self.death_rates),
            data=data,
            fitted_central=pick(self.fitted_central),
            _observation=self._observation.map(pick),
            _expected=None if self._expected is None else pick(self._expected),
            indices={name: picked for name, x in self.indices.items() if (picked := pick(x)).size},
            long_term_rate=None if self.long_term_rate is None else pick(self.long_term_rate),
            _views=tuple(view.map(pick, pick) for view in self._views),
            _exposure=None if self._exposure is None else pick(self._exposure),
            _other_sex=None,
        )

    def total(self, exposure: Any = None, *, by: str | Sequence[str] | None = None) -> Forecast:
        """The forecast of a pool's populations together, such as both sexes or all regions.

        On each path the rates are averaged with the exposures as weights, and those of causes of
        death are added. The total's observation noise has the populations' mean parameters, which
        is exact for Poisson deaths alone.

        Parameters
        ----------
        exposure
            Projected exposures by population, in the forms that `predict_deaths` takes. By default
            the populations keep the shares that they had at each age in the last year of the data.
        by
            The strata to keep apart, such as "sex".

        Returns
        -------
        Forecast
            Of one population, or with `by` a pool, without `indices`. A forecast of one population
            is its own total.

        See Also
        --------
        MortalityData.total : The same for data.
        excess_deaths : Adds deaths over populations, each with its own noise.

        Examples
        --------
        >>> import bayesmort as bm
        >>> pool = bm.load_denmark(["female", "male"]).select(ages=(60, 89))
        >>> bm.LiLee().fit(pool, "ml").forecast(5, seed=1).total().central.dims
        ('age', 'year')
        """
        if "population" not in self.death_rates.dims:
            self.data.total(by=by)
            return self
        grid = self.death_rates.isel(chain=0, draw=0, drop=True)
        if exposure is None and self._exposure is not None:
            exposure = self._exposure.reindex_like(grid.drop_vars("population"), method="ffill")
        totals = addition(self.data, by, grid, exposure)
        total = with_rates(self, totals.of_rates, noise=totals.of_parameters, data=totals.data)
        rate = self.long_term_rate
        is_shared = rate is not None and "population" not in rate.dims
        views = tuple(view.map(totals.of_rates, totals.of_parameters) for view in self._views)
        return replace(
            total,
            indices={},
            long_term_rate=rate if is_shared else None,
            _views=views,
            _exposure=totals.projected_exposure,
        )

    @property
    def _noise_stream(self) -> int | None:
        """Apart from the stream of the paths, and from that of another population of the pool."""
        return None if self._stream is None else self._stream + stream_of(self.data)

    def _facts(self) -> dict[str, str]:
        sizes = self.death_rates.sizes
        return {
            "Data": self.data.label or named_briefly(self.data.populations) or "unnamed",
            "Ages": span_of(self.death_rates, "age"),
            "Years": span_of(self.death_rates, "year"),
            "Paths": f"{sizes['chain'] * sizes['draw']:,}",
            "Jump-off": self.jump_off,
            "Fit": self.method + ("" if self.converged else ", NOT converged"),
            **self._adjustments,
            **({"Warnings": "\n".join(self.warnings)} if self.warnings else {}),
        }

    def __repr__(self) -> str:
        return as_text(f"Forecast by {self.model_name}", self._facts())

    def _repr_html_(self) -> str:
        return as_html(f"Forecast by {self.model_name}", self._facts())


def with_rates(
    forecast: Forecast,
    change: Callable[[xr.DataArray], xr.DataArray],
    *,
    noise: Callable[[xr.DataArray], xr.DataArray] | None = None,
    data: MortalityData | None = None,
) -> Forecast:
    """The forecast on another grid: `change` remakes its rates, and `noise` the noise's parameters.

    It keeps what the check found on the model's own grid.
    """
    observation, expected = forecast._observation, forecast._expected
    return replace(
        forecast,
        death_rates=change(forecast.death_rates),
        data=forecast.data if data is None else data,
        fitted_central=change(forecast.fitted_central),
        _observation=observation if noise is None else observation.map(noise),
        _expected=None if expected is None else change(expected),
        _earlier_warnings=forecast.warnings,
        _views=(),
        _other_sex=None,
    )


def path_medians(paths: xr.DataArray) -> xr.DataArray:
    """The median over chains and draws."""
    return _in_parts(paths, lambda part: part.median(SAMPLE_DIMS, skipna=False))


def _in_parts(paths: xr.DataArray, summary: Callable[[xr.DataArray], xr.DataArray]) -> xr.DataArray:
    with np.errstate(invalid="ignore", over="ignore"):
        if paths.size <= _MOST_SORTED_AT_ONCE or "age" not in paths.dims:
            return summary(paths)
        step = max(paths.sizes["age"] * _MOST_SORTED_AT_ONCE // paths.size, 1)
        firsts = range(0, paths.sizes["age"], step)
        return xr.concat([summary(paths.isel(age=slice(i, i + step))) for i in firsts], "age")


def equal_tailed_interval(paths: xr.DataArray, level: float) -> xr.DataArray:
    """Limits over chains and draws, along a first dimension `bound` of lower and upper."""
    tail = (1 - check_fraction("level", level)) / 2
    limits = _in_parts(
        paths, lambda part: part.quantile([tail, 1 - tail], SAMPLE_DIMS, skipna=False)
    )
    return limits.rename(quantile="bound").assign_coords(bound=["lower", "upper"])
