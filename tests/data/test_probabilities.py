import numpy as np
import pytest

import bayesmort as bm
from bayesmort.data.probabilities import probabilities_from_rates, rates_from_probabilities

ABRIDGED = [0, 1, *range(5, 100, 5)]


@pytest.mark.parametrize("ages", [ABRIDGED, [0, 5, 20, 60, 80, 95], list(range(96))])
@pytest.mark.parametrize(("sex", "weight"), [("female", 1.0), ("male", 0.0)])
def test_the_conversion_is_the_life_tables_and_has_an_inverse(ages, sex, weight):
    data = bm.load_denmark(sex).select(years=(1974, 1976)).regroup(ages=ages)
    rates, axis = data.death_rates.values.T, (data.ages, data.age_widths, weight)
    q = probabilities_from_rates(rates, *axis)
    table = bm.life_table(data)["death_probabilities"].transpose("year", "age")
    np.testing.assert_allclose(q, table, rtol=1e-6)
    back = rates_from_probabilities(q, *axis)
    np.testing.assert_allclose(back[:, :-1], rates[:, :-1], rtol=1e-6)
    assert np.isnan(back[:, -1]).all()


def test_infants_die_early_in_their_year():
    q = probabilities_from_rates(np.array([0.2, 0.2]), np.arange(2), np.ones(2), 0.0)
    np.testing.assert_allclose(q, [0.2 / (1 + (1 - 0.29915) * 0.2), 1 - np.exp(-0.2)])


def test_certain_death_takes_half_a_year():
    rates = rates_from_probabilities(np.array([0.5, 1.0]), np.array([98, 99]), np.ones(2))
    np.testing.assert_allclose(rates, [np.log(2), 2])


def test_gaps_and_zeros_stay_where_they_are():
    q = np.array([0.0, np.nan, 0.1, 1.0])
    rates = rates_from_probabilities(q, np.arange(60, 80, 5), np.full(4, 5.0))
    np.testing.assert_allclose(rates, [0, np.nan, -np.log(0.9) / 5, np.nan])
