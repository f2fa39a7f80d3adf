import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pandas as pd
import pytest
from scipy import stats

import bayesmort as bm
from bayesmort.evaluation.backtesting import run as running

# It has no main guard, and dies without warning at an origin given on the command line.
SCRIPT = """
import os, signal, sys
from dataclasses import dataclass
import bayesmort as bm

@dataclass(frozen=True, kw_only=True)
class Mortal(bm.CBD):
    def _estimate(self, data, constants):
        if str(data.years[-1]) == os.environ.get("DIE_AT"):
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        print(data.years[-1], flush=True)
        return super()._estimate(data, constants)

os.environ["DIE_AT"] = sys.argv[2]
data = bm.load_denmark("male").select(ages=(70, 79), years=(1993, 2012))
result = bm.backtest(
    {"CBD": Mortal()}, data, origins=range(2003, 2009), horizon=3, method="ml", n_paths=60,
    store="store", cores=int(sys.argv[1]),
)
result.scores("origin").to_csv("scores.csv")
"""


@pytest.fixture
def script(tmp_path):
    (tmp_path / "study.py").write_text(SCRIPT)
    return lambda cores, die_at="never": subprocess.run(
        [sys.executable, "study.py", str(cores), die_at],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=600,
    )


def assert_same_scores(folder, run, data):
    seed = int((folder / "store" / "seed.txt").read_text())
    expected = run({"CBD": bm.CBD()}, data, origins=range(2003, 2009), seed=seed).scores("origin")
    assert (folder / "scores.csv").read_text() == expected.to_csv(lineterminator="\n")


def test_a_killed_run_resumes_with_the_same_scores(script, tmp_path, run, small_data):
    killed = script(1, "2006")
    assert killed.returncode != 0
    assert killed.stdout.split() == ["2003", "2004", "2005"]
    assert script(1).stdout.split() == ["2006", "2007", "2008"]
    assert_same_scores(tmp_path, run, small_data)


def test_workers_serve_an_unguarded_script_with_its_own_model(script, tmp_path, run, small_data):
    done = script(2)
    assert done.returncode == 0, done.stderr
    assert_same_scores(tmp_path, run, small_data)


@pytest.mark.slow
def test_a_dead_worker_is_explained(script):
    assert "A worker process died" in script(2, "2004").stderr


def test_threads_give_the_same_results(run, walk, pool):
    models = {"LC": bm.LeeCarter(), "walk": walk()}
    with ThreadPoolExecutor(3) as executor:
        threaded = run(models, pool, cores=None, executor=executor)
    pd.testing.assert_frame_equal(threaded.cells, run(models, pool).cells, check_exact=True)


def test_a_dask_cluster_gives_the_same_results(run, pool):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(dashboard_address=None, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        remote = run(bm.LeeCarter(), pool, cores=None, executor=client)
    pd.testing.assert_frame_equal(remote.cells, run(bm.LeeCarter(), pool).cells, check_exact=True)


@pytest.fixture
def fits_run(run, tmp_path, monkeypatch):
    """Runs a backtest with a store, and says how many fits it needed."""
    trials, run_trial = [], running.run_trial
    monkeypatch.setattr(running, "run_trial", lambda trial: trials.append(1) or run_trial(trial))

    def count(models, data, **options):
        trials.clear()
        run(models, data, store=tmp_path, **options)
        return len(trials)

    return count


def test_a_store_is_reused_only_where_nothing_changed(fits_run, walk, small_data):
    assert fits_run(walk(), small_data) == 3
    assert fits_run({"renamed": walk()}, small_data, progress=True) == 0
    assert fits_run(walk(), small_data, origins=(2004, 2005)) == 1
    assert fits_run(walk(drift=-0.021), small_data) == 3
    for change in ({"seed": 2}, {"n_paths": 61}, {"levels": 0.9}, {"window": 8}, {"horizon": 2}):
        assert fits_run(walk(), small_data, **change) == 3
    for year, touched in ((1993, 3), (2011, 1), (2012, 0)):
        revised = small_data.with_deaths(small_data.deaths + (small_data.deaths["year"] == year))
        assert fits_run(walk(), revised) == touched


def test_a_store_notices_edited_functions_and_classes(fits_run, walk, small_data):
    def by_power(power):
        return bm.GAPC(period_terms=(lambda ages: (ages / 70) ** power,))

    models = [by_power(1), by_power(1), by_power(2), bm.GAPC(period_terms=(lambda ages: ages / 7,))]
    assert [fits_run(model, small_data, origins=2008) for model in models] == [1, 0, 1, 1]

    def subclass(years):
        @dataclass(frozen=True, kw_only=True)
        class Edited(walk):
            def _accept(self, data):
                return data.select(years=(data.years[-years], None))

        return Edited()

    assert [fits_run(subclass(years), small_data, origins=2008) for years in (5, 5, 6)] == [1, 0, 1]


def test_a_store_tells_distributions_apart(fits_run, small_data):
    links = [stats.weibull_min(2), stats.weibull_min(2), stats.gamma(2)]
    models = [bm.HatzopoulosSagianou(link=link, sparsity=1, n_cohort_terms=0) for link in links]
    assert [fits_run(model, small_data, origins=2008) for model in models] == [1, 0, 1]


def test_a_failed_fit_is_tried_again_and_an_unconverged_one_warns_again(fits_run, walk, small_data):
    for expected in (3, 1):
        with pytest.warns(bm.ConvergenceWarning) as caught:
            assert fits_run(walk(fails_at=2004, stalls_at=2006), small_data) == expected
        assert "It stalled" in str(caught[1].message)


def test_a_damaged_result_is_run_again(fits_run, walk, small_data, tmp_path):
    fits_run(walk(), small_data)
    path = next(tmp_path.glob("*.npz"))
    path.write_bytes(path.read_bytes()[:500])
    with pytest.warns(bm.DataWarning, match="damaged"):
        assert fits_run(walk(), small_data) == 1
    assert fits_run(walk(), small_data) == 0


def test_a_store_must_be_a_folder(run, walk, small_data, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(bm.FileError, match="Name a folder"):
        run(walk(), small_data, store=tmp_path / "file")
