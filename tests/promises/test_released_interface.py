"""A program written against a release keeps working."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import bayesmort as bm
from bayesmort import specification

FOLDER = Path(__file__).parent
CURRENT = runpy.run_path(str(FOLDER / "interface.py"))["interface"]()
# Defaults that gave wrong results. The changelog says how to get the old ones.
CORRECTED = {("shocks", "'auto'"), ("closure", "'kannisto'"), ("law", "'kannisto'")}


def breaks(name, released, current):
    """How the calls that a released signature took would now fail or mean something else."""
    old, new = ([each.split(" ", 2) for each in side] for side in (released, current))
    now = {own: (position, kind, default) for position, (own, kind, default) in enumerate(new)}
    for position, (own, kind, default) in enumerate(old):
        if own not in now:
            yield f"{name} lost {own}"
        elif kind != "KEYWORD_ONLY" and now[own][:2] != (position, kind) and "VAR" not in kind:
            yield f"{name} moved {own}"
        elif default not in ("required", now[own][2]) and (own, default) not in CORRECTED:
            yield f"{name} changed the default of {own}"
    for own, kind, default in new:
        if default == "required" and "VAR" not in kind and own not in [each[0] for each in old]:
            yield f"{name} now needs {own}"


@pytest.mark.parametrize("record", sorted(FOLDER.glob("interface-*.json")), ids=lambda p: p.stem)
def test_every_released_name_flag_and_signature_stands(record):
    released = json.loads(record.read_text())
    assert len(released) > 500
    assert sorted(set(released) - set(CURRENT)) == []
    assert [each for n in released for each in breaks(n, released[n], CURRENT[n])] == []


@pytest.mark.parametrize(
    ("current", "words"),
    [
        (["a POSITIONAL_OR_KEYWORD required"], "lost b"),
        (["b POSITIONAL_OR_KEYWORD 1", "a POSITIONAL_OR_KEYWORD required"], "moved a"),
        (["a POSITIONAL_OR_KEYWORD required", "b KEYWORD_ONLY 2"], "default of b"),
        (["a POSITIONAL_OR_KEYWORD 0", "b KEYWORD_ONLY 1", "c KEYWORD_ONLY required"], "needs c"),
    ],
)
def test_a_break_is_noticed(current, words):
    (found,) = breaks("f", ["a POSITIONAL_OR_KEYWORD required", "b KEYWORD_ONLY 1"], current)
    assert words in found


@pytest.mark.filterwarnings("ignore::bayesmort.errors.ModelWarning")
@pytest.mark.parametrize("method", ["ml", "laplace"])
def test_the_released_example_of_a_users_model_runs_unchanged(
    method, small_data, tmp_path, monkeypatch
):
    # The manual's class of the same name gets its place back afterwards.
    monkeypatch.delitem(specification._CLASSES, "user:AgePeriod", raising=False)
    model = runpy.run_path(str(FOLDER / "age_period_0_1.py"))["AgePeriod"]()
    fit = model.fit(small_data, method, seed=1)
    # A Poisson fit with an effect for each year matches that year's deaths.
    expected = (fit.central * small_data.exposure).sum("age")
    assert expected.values == pytest.approx(small_data.deaths.sum("age").values, rel=0.02)
    fit.save(tmp_path / "fit.nc")
    central = bm.load(tmp_path / "fit.nc").forecast(10, seed=1).central
    steps = np.log(central).diff("year")
    assert float(steps.mean()) == pytest.approx(float(fit.parameters["drift"].mean()), abs=0.003)


def test_the_flags_of_a_released_subclass_still_count(small_data, monkeypatch):
    monkeypatch.delitem(specification._CLASSES, "user:AgePeriod", raising=False)

    class Flagged(runpy.run_path(str(FOLDER / "age_period_0_1.py"))["AgePeriod"]):
        _default_jump_off = property(lambda self: "actual")
        _minimum_years = property(lambda self: 3)

    fit = Flagged().fit(small_data.select(years=(2010, 2012)), "ml")
    assert fit.forecast(2, seed=1).jump_off == "actual"


def test_every_model_takes_the_priors_that_it_took():
    released = json.loads((FOLDER / "priors-0.1.json").read_text())
    assert len(released) > 30
    for name, priors in released.items():
        for prior, (distribution, parameters) in priors.items():
            chosen = {prior: bm.Prior(distribution, **parameters)}
            assert getattr(bm, name)(priors=chosen).priors == chosen


@pytest.mark.filterwarnings("ignore::bayesmort.errors.DataWarning")
def test_titles_and_names_that_only_resemble_a_fault_still_read(small_data, tmp_path):
    table = small_data.to_frame()[["year", "age", "deaths", "exposure"]]
    titled = tmp_path / "counts.csv"
    titled.write_text("Number and percentage of deaths\n" + table.to_csv(index=False))
    assert bm.read(titled).deaths.values == pytest.approx(small_data.deaths.values)
    rates = table[["year", "age"]].assign(rate=table["deaths"] / table["exposure"])
    rates.to_csv(tmp_path / "death_rates_m.csv", index=False)
    read = bm.read(tmp_path / "death_rates_m.csv", sex="female")
    assert read.death_rates.values == pytest.approx(small_data.death_rates.values)
