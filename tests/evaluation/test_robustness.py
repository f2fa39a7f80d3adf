import numpy as np
import pytest

import bayesmort as bm


def test_the_results_are_those_of_separate_fits(small_data):
    result = bm.robustness(bm.M6(), small_data, [(1993, 2012), (1993, 2005)], clip_cohorts=2)
    parts = small_data, small_data.select(years=(1993, 2005))
    whole, early = (bm.M6().fit(part.clip_cohorts(2), "ml") for part in parts)
    found = result.sel(period="1993-2005")
    np.testing.assert_allclose(found["kappa"].dropna("year"), early.parameters["kappa"][0, 0])
    change = np.log(early.central / whole.central).where(early.data.weights > 0)
    assert found["fitted_change"] == pytest.approx(float((change**2).mean() ** 0.5))
    change = np.log(early.forecast(17).central / whole.forecast(10).central).sel(year=2022)
    assert found["forecast_change"] == pytest.approx(float((change**2).mean() ** 0.5))


def test_a_change_of_trend_moves_the_forecast_and_not_the_fit(small_data):
    ages, time = small_data.ages[:, None], small_data.years - 1993

    def change(later_gain):
        logs = -3.5 + 0.1 * (ages - 70) - 0.01 * time - later_gain * np.maximum(time - 13, 0)
        data = small_data.with_deaths(np.exp(logs + 1e-5 * np.sin(time)) * small_data.exposure.data)
        result = bm.robustness(bm.LeeCarter(), data)
        assert result["period"].to_numpy().tolist() == ["1993-2012", "1993-2006", "1999-2012"]
        assert result["fitted_change"].max() < 1e-6
        return result["forecast_change"].sel(period="1993-2006")

    assert change(0.0) < 1e-3
    # Six steeper years lower the jump-off, and the drift of the ten years after.
    assert change(0.03) == pytest.approx(0.18 + 10 * 0.18 / 19, abs=1e-3)


@pytest.mark.parametrize("periods", [(1993, 2012), [(1993, 2012)], [(1993, 2000)] * 2, "all"])
def test_bad_periods_are_refused(small_data, periods):
    with pytest.raises(bm.ArgumentError, match="two or more different ranges"):
        bm.robustness(bm.LeeCarter(), small_data, periods)


def test_a_fit_in_place_of_the_model_is_refused(small_data):
    with pytest.raises(bm.ArgumentError, match="takes a model and data"):
        bm.robustness(bm.CBD().fit(small_data, "ml"), small_data)
