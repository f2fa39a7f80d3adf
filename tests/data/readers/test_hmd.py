import shutil

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

HEADER = "  Year   Age   Female   Male   Total"


@pytest.fixture
def pair(samples):
    return samples / "titled_deaths.txt", samples / "titled_exposure.txt"


@pytest.fixture
def titled(write):
    """A file with a title and rows of year, age and one value for all sexes."""

    def save(title, rows, name=None):
        lines = [f"{year} {age} {value} {value} {value}" for year, age, value in rows]
        return write([title, "", HEADER, *lines], name or title.replace(" ", "") + ".txt")

    return save


def test_each_sex_and_each_door(pair, females, males):
    assert bm.read_hmd(*pair, sex="female") == bm.read_table(*pair, sex="F") == females
    data = bm.read(*pair, sex="Male", years=(2010, None), decimal=None)
    assert data == males.select(years=(2010, 2012)) and data.label == "Denmark, male"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Denmark,", "Sweden,", "different populations"),
        ("Denmark,", "Denmark, Civilian Population,", "different populations"),
        ("period", "cohort", "by cohort"),
        ("Exposure to risk", "Deaths", "one file of deaths and one of exposures"),
        ("Exposure to risk", "Life tables", "dx and Lx are not deaths"),
        ("Female", "Total", "one for sex='female'"),
        (" 2010          91", " 2010          90", "line 14 and line 15 are duplicates"),
        (" 2010          91", " 20010          91", "line 15: the year 20010"),
        (" 2010          91", " 2010", "line 15 has 4 cells"),
    ],
)
def test_refusals_name_the_file_and_the_cause(pair, write, old, new, message):
    changed = write(pair[1].read_text().replace(old, new), "renamed.txt")
    with pytest.raises(bm.BayesmortError, match=message) as caught:
        bm.read_hmd(pair[0], changed, sex="female")
    assert "renamed.txt" in str(caught.value)


def test_swapped_lone_and_cut_files(pair, write):
    for reader in (bm.read_hmd, bm.read):
        with pytest.raises(bm.DataError, match="swapped"):
            reader(*reversed(pair), sex="male")
    with pytest.raises(bm.DataError, match="deaths alone"):
        bm.read(pair[0], sex="male")
    with pytest.raises(bm.DataError, match="cut off"):
        bm.read_hmd(pair[0], write(pair[1].read_text()[:-73]), sex="total")
    with pytest.raises(bm.ArgumentError, match="exposure_type= does not apply"):
        bm.read(*pair, sex="male", exposure_type="initial")


def test_rates_give_the_third_quantity(titled):
    deaths, exposure, rates = (
        titled(f"X, {kind} (period 5x5)", [("1960-1964", "1-4", value), ("1960-1964", "5+", value)])
        for kind, value in (("Deaths", "2.50"), ("Exposure to risk", 20), ("Death rates", 0.125))
    )
    expected = bm.read_hmd(deaths, exposure, sex="male")
    assert expected.age_widths.tolist() == [4, np.inf] and expected.year_widths.tolist() == [5]
    assert bm.read_hmd(rates, exposure, sex="male") == expected
    assert bm.read_hmd(deaths, rates, sex="male") == expected
    assert not bm.read_hmd(rates, sex="male").has_counts


def test_populations_are_averaged_within_the_borders_of_each_year(titled):
    deaths = titled("X, Deaths (1x1)", [(1924, 0, 1), (1925, 0, 1)])
    counts = [(1924, 0, 100), ("1925-", 0, 110), ("1925+", 0, 200), (1926, 0, 220)]
    with pytest.warns(bm.DataWarning, match="mean of successive"):
        data = bm.read_hmd(deaths, titled("X, Population size (1-year)", counts), sex="male")
    assert data.exposure.to_numpy().tolist() == [[105, 210]]


@pytest.mark.parametrize(
    "lines",
    [
        [
            "X, Life tables (period 1x1), Females",
            "",
            "Year Age mx qx lx dx Lx",
            "2000 0 .5 .4 9 4 8",
        ],
        ["PopName,Sex,Year,Age,mx,qx,lx,dx,Lx,ex", "CA,f,2000,0,0.5,0.4,9,4,8,2"],
        ["CA, Life tables (period 1x1)", "PopName Sex Year Age mx lx dx", "CA f 2000 0 0.5 9 4"],
    ],
)
def test_a_life_table_gives_only_rates_and_only_of_its_sex(write, lines):
    with pytest.warns(bm.DataWarning, match="life table"):
        data = bm.read(write(lines), sex="female")
    assert not data.has_counts and data.death_rates.item() == 0.5
    with pytest.raises(bm.ArgumentError, match="no sex='male'"):
        bm.read(write(lines), sex="male")


def test_files_of_several_populations(write):
    paths = [
        write([f"{kind} (period 1x1)", "", "PopName" + HEADER, *rows], f"{kind}.txt")
        for kind, rows in (
            ("Deaths", ["AUS 2000 0 1 2 3", "AUT 2000 0 4 5 9"]),
            ("Exposure to risk", ["AUS 2000 0 10 20 30", "AUT 2000 0 40 50 90"]),
        )
    ]
    assert bm.read(*paths, sex="male", population="AUT").exposure.item() == 50
    with pytest.raises(bm.DataError, match="2 populations"):
        bm.read_hmd(*paths, sex="male")


@pytest.mark.parametrize("packed", [False, True])
def test_a_folder_or_archive_is_a_pool(pair, write, tmp_path, females, packed):
    deaths, exposure = (path.read_text() for path in pair)
    write(deaths, "all/DNK.Deaths_1x1.txt")
    write(exposure, "all/DNK.Exposures_1x1.txt")
    write(exposure.replace("period", "cohort"), "all/DNK.cExposures_1x1.txt")
    write(deaths.replace("1x1", "5x1"), "all/DNK.Deaths_5x1.txt")
    write(deaths.replace("Denmark", "Sweden"), "all/SWE/STATS/Deaths_1x1.txt")
    write(exposure.replace("Denmark", "Sweden"), "all/SWE/STATS/Exposures_1x1.txt")
    write(deaths.replace("Denmark", "Norway"), "all/renamed.txt")
    write(b"%PDF-1.4 \0", "all/notes.pdf")
    path = tmp_path / "all"
    path = shutil.make_archive(path, "zip", path) if packed else path
    with pytest.warns(bm.DataWarning, match="Norway lack") as caught:
        pool = bm.read_hmd_pool(path, sex="female")
    assert len(caught) == 1 and pool == bm.combine({"DNK": females, "SWE": females})
    assert bm.read(path, sex="female", population="sweden") == females
    assert bm.read_hmd_pool(path, sex="female", population=["SWE"]).populations == ("SWE",)
    with pytest.raises(bm.ArgumentError, match="not one of"):
        bm.read(path, sex="female", population="JPN")


@pytest.mark.filterwarnings("ignore::bayesmort.errors.DataWarning")
class TestRealFiles:
    def test_every_population_equals_a_plain_parse(self, hmd_dir):
        pool = bm.read_hmd_pool(hmd_dir, sex="male")
        assert len(pool.populations) == len(list(hmd_dir.glob("*.Deaths_1x1.txt")))
        for code in pool.populations:
            data = pool.select(population=code).drop_empty_years()
            for kind, values in (("Deaths", data.deaths), ("Exposures", data.exposure)):
                path = hmd_dir / f"{code}.{kind}_1x1.txt"
                table = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".")
                np.testing.assert_array_equal(values.to_numpy().T.ravel(), table["Male"])

    def test_the_japanese_files_agree(self, hmd_dir):
        def read(*kinds):
            folder = hmd_dir.parent / "hmd-japan"
            if not folder.is_dir():
                pytest.skip("needs a full set of Japanese files in hmd-japan")
            data = bm.read_hmd(*(folder / f"JPN.{kind}.txt" for kind in kinds), sex="female")
            return data.select(ages=(0, 79))

        single, grouped = read("Deaths_1x1", "Exposures_1x1"), read("Deaths_5x1", "Exposures_5x1")
        summed = single.regroup(ages=grouped.ages)
        np.testing.assert_allclose(summed.deaths, grouped.deaths, atol=0.03)
        for kinds in (("Mx_1x1",), ("Mx_1x1", "Exposures_1x1"), ("fltper_1x1",)):
            np.testing.assert_allclose(read(*kinds).death_rates, single.death_rates, atol=1e-5)
        # A life table weights the ages in a group by its own survivors, not by the population.
        np.testing.assert_allclose(read("fltper_5x1").death_rates, grouped.death_rates, rtol=0.15)
        averaged = read("Deaths_1x1", "Population").exposure.sum("age")
        # The database also allows for the timing of births and deaths within the year.
        np.testing.assert_allclose(averaged, single.exposure.sum("age"), rtol=5e-3)
