import numpy as np
import pytest

import bayesmort as bm


@pytest.fixture(scope="module")
def pool():
    sexes = ("female", "male", "total")
    return bm.combine({sex: bm.load_denmark(sex).select(ages=(65, 79)) for sex in sexes})


def test_bands_are_drawn_where_the_table_has_them(pool):
    fit = bm.AgeBands().fit(pool.select(population="male"), "ml")
    lowest, highest, _ = bm.plots.selection(fit).axes[0].lines
    np.testing.assert_array_equal(lowest.get_ydata(), bm.selection(fit)["lowest_age"])
    np.testing.assert_array_equal(highest.get_ydata(), bm.selection(fit)["highest_age"])


def test_partners_are_listed_by_rank_with_their_shifts(pool):
    fit = bm.TimeShiftEnsemble(weights="equal", shifts=(-3, 3)).fit(pool, "ml")
    table, shifts = bm.plots.selection.numbers(fit), bm.plots.selection(fit).axes[1]
    assert [text.get_text() for text in shifts.get_yticklabels()] == list(table["partner"])
    np.testing.assert_array_equal(shifts.collections[0].get_offsets()[:, 0], table["shift"])


@pytest.mark.parametrize(
    ("model", "populations", "title"),
    [
        (bm.TimeShift(shift=2), ["female", "male"], "Time shift"),
        (bm.PopulationGroups(groups="all"), None, "Groups of populations"),
        (bm.PopulationSearch(max_specific=2), None, "Each best group"),
        (bm.AgeClusters(n_clusters=2), "male", "Clusters of ages"),
        (bm.NearestAges(n_subsets=2), None, "Size of each set"),
    ],
)
def test_every_search_has_its_drawing(model, populations, title, pool):
    ax = bm.plots.selection(model.fit(pool.select(population=populations), "ml")).axes[0]
    assert ax.get_title(loc="left") == title
    assert ax.has_data()
