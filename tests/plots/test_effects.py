import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backends.backend_pdf import PdfPages

import bayesmort as bm
from bayesmort.models.mixed_effects.conditional import Conditional


@pytest.fixture(scope="module")
def fit(small_data):
    return bm.MixedEffectsGP().fit(small_data, "ml")


def test_a_classical_fit_has_the_interval_of_its_effects_given_the_hyperparameters(fit):
    table = bm.plots.effects.numbers(fit, "gamma", horizon=6, seed=1)
    past, ahead = table[~table["projected"]], table[table["projected"]]
    assert past["position"].tolist() == fit.parameters["cohort"].values.tolist()
    assert ahead["position"].tolist() == list(range(1943, 1949))
    grid = fit.model._grid(fit.data)
    values = np.array([fit.parameters[name].item() for name in grid.hyperparameters])
    spread = Conditional(grid, values)._posterior.spread[grid.design.blocks[2]]
    sd = np.linalg.norm(spread, axis=1)
    np.testing.assert_allclose(past["upper_95"] - past["lower_95"], 2 * 1.96 * sd, rtol=0.1)
    assert (np.abs(past["central"] - fit.parameters["gamma"].values.ravel()) < 0.12 * sd).all()


def test_a_cohort_effect_without_its_line_is_better_known(fit):
    raw, plain = (bm.plots.effects.numbers(fit, "gamma", detrend=x, seed=1) for x in (False, True))
    past = ~plain["projected"]
    born, gamma = fit.parameters["cohort"].values, fit.parameters["gamma"].values.ravel()
    expected = gamma - np.polyval(np.polyfit(born, gamma, 1), born)
    np.testing.assert_allclose(plain["central"][past], expected, atol=0.002)
    widths = [(table["upper_95"] - table["lower_95"])[past].mean() for table in (raw, plain)]
    assert widths[1] < widths[0] / 2


@pytest.mark.parametrize("model", [bm.M6(), bm.recommended()], ids=lambda model: model.name)
def test_any_model_is_continued_without_a_gap(model, small_data):
    fit = model.fit(small_data.clip_cohorts(2), "ml")
    table = bm.plots.effects.numbers(fit, "gamma", horizon=5, seed=1)
    assert set(np.diff(table["position"])) == {1}
    assert table["position"].max() == 2017 - 70
    figure = bm.plots.effects(fit, horizon=5, seed=1)
    assert any(line.get_linestyle() == ":" for panel in figure.axes for line in panel.lines)
    plt.close(figure)


def test_a_pdf_embeds_truetype_fonts(fit, tmp_path):
    figure = bm.plots.parameters(fit, "gamma")
    figure.savefig(tmp_path / "figure.pdf")
    content = (tmp_path / "figure.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content
    assert plt.rcParams["pdf.fonttype"] == 3
    with PdfPages(tmp_path / "pages.pdf") as pages:
        pages.savefig(figure)
    assert b"/Type3" in (tmp_path / "pages.pdf").read_bytes()
    plt.close(figure)
