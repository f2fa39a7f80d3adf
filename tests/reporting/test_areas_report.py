"""The report and the command line on areas with neighbours and suppressed counts."""

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.cli import main

RATIOS = {"01": 0.8, "02": 0.9, "03": 1.0, "04": 1.1, "05": 1.25}
READING = ["deaths.csv", "--strata", "region", "--suppressed-counts", "0,9", "--open-age"]
TABLES = ["--neighbours", "pairs.csv", "--strata-table", "names.csv"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nation = bm.load_denmark("male").select(years=(2008, 2012)).regroup(ages=[0, *range(5, 95, 10)])
    rows, rng = (
        nation.to_frame()[["age", "age_width", "year", "deaths", "exposure"]],
        np.random.default_rng(1),
    )
    table = pd.concat(
        rows.assign(
            region=code,
            deaths=rng.poisson(0.1 * rows["deaths"]),
            exposure=0.1 / ratio * rows["exposure"],
        )
        for code, ratio in RATIOS.items()
    )
    table.assign(deaths=table["deaths"].where(table["deaths"] > 9)).to_csv(
        "deaths.csv", index=False
    )
    (tmp_path / "pairs.csv").write_text("region,neighbour\n01,02\n02,03\n03,04\n04,05\n")
    # As a German spreadsheet saves it: semicolons, cp1252, and codes without their zeros.
    names = "region;name;towns\n1;Fürth;3\n2;<b>Hof;1\n3;Cham;2\n4;Roth;5\n5;Regen;4\n"
    (tmp_path / "names.csv").write_bytes(names.encode("cp1252"))


@pytest.mark.slow
def test_the_report_ranks_the_areas(tmp_path):
    assert (
        main(["report", *READING, *TABLES, "--horizon", "3", "--draws", "200", "--out", "out"]) == 0
    )
    table = pd.read_csv("out/tables/life-expectancy-by-population-2012.csv")
    assert table["name"].tolist() == ["Fürth", "<b>Hof", "Cham", "Roth", "Regen"]
    assert table["probability_above"].iloc[[0, -1]].tolist() == [1, 0]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Hof" in page
    assert "laplace" in page
    assert ": failed" not in page


def test_fit_takes_the_model_that_the_data_need():
    assert main(["fit", *READING, *TABLES, "--method", "ml", "--out", "fit.nc"]) == 0
    fit = bm.load("fit.nc")
    assert isinstance(fit.model, bm.Hierarchical)
    assert len(fit.model.neighbours["region"]) == 4
    assert fit.data.has_ranges
    assert fit.data.strata["towns"].tolist() == [3, 1, 2, 5, 4]


@pytest.mark.parametrize(
    ("options", "pairs", "message"),
    [
        (["--model", "LiLee"], "a,b\n01,02\n", "--neighbours needs a Hierarchical"),
        ([], "01,02\n02,03\n", "Put a header above it"),
        ([], "a,b,c\n01,02,03\n", "has 3 columns"),
        ([], "a,b\n01,77\n", "'77'"),
    ],
)
def test_neighbours_that_cannot_be_used_are_refused(tmp_path, capsys, options, pairs, message):
    (tmp_path / "pairs.csv").write_text(pairs)
    assert main(["fit", *READING, *TABLES, *options, "--method", "ml", "--out", "fit.nc"]) == 1
    assert message in capsys.readouterr().err
