import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import joblib
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bayesmort import ArgumentError, BayesmortWarning
from bayesmort._support import parallel
from bayesmort._support.parallel import recorded_warnings, run_tasks
from bayesmort._support.workers import Workers


def blas_threads(_=None):
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


def test_tasks_have_one_blas_thread_and_the_setting_is_restored():
    parallel._blas_libraries()
    with threadpool_limits(2):
        before = blas_threads()
        assert dict(run_tasks(blas_threads, [0], 1)) == {0: {1}}
        assert blas_threads() == before


def test_only_a_long_job_that_can_be_sent_goes_to_workers(monkeypatch):
    def processes(tasks, **options):
        return set(dict(run_tasks(lambda _: os.getpid(), tasks, 2, **options)).values())

    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    assert processes(range(2)) == {os.getpid()}
    assert os.getpid() not in processes(range(2), long_job=True)
    assert processes([0, threading.Lock()], long_job=True) == {os.getpid()}


IN_A_POOL = """
import multiprocessing, warnings
import bayesmort as bm
from bayesmort._support.parallel import worker_pool

def work(cores):
    fit = bm.Gompertz().fit(bm.load_denmark("male").select(ages=(70, 74), years=(2003, 2012)), "ml")
    value = lambda forecast: forecast.death_rates.mean(["age", "year"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        draws = bm.bootstrap(fit, 40, seed=1, cores=cores).parameters
        bm.one_year_value_at_risk(fit, value, horizon=3, n_scenarios=30, seed=1, cores=cores)
    return draws, any("cores=2 has no effect" in str(each.message) for each in caught)

def work_long(cores):
    from bayesmort._support import parallel
    parallel._REFITS_WORTH_WORKERS = 0
    return work(cores)

if __name__ == "__main__":
    with multiprocessing.Pool(1) as pool:
        (by_default, warned), (asked, told) = pool.map(work_long, [None, 2])
    assert by_default.equals(work(1)[0]) and asked.equals(by_default)
    assert told and not warned
"""


@pytest.mark.slow
def test_jobs_run_inside_a_users_pool(tmp_path):
    (tmp_path / "study.py").write_text(IN_A_POOL)
    subprocess.run([sys.executable, tmp_path / "study.py"], check=True)


def test_the_failure_of_a_worker_is_told_and_that_of_its_step_is_raised():
    here = os.getpid()

    def step(fails_here):
        if os.getpid() != here or fails_here:
            raise MemoryError("no room")
        return "done"

    with parallel.worker_pool(1) as pool:
        with pytest.warns(BayesmortWarning, match="MemoryError: no room"):
            assert Workers(1, pool).start(step, False)() == "done"
        with pytest.raises(MemoryError):
            Workers(1, pool).start(step, True)()


def test_what_cannot_reach_a_worker_is_explained():
    with pytest.raises(ArgumentError, match="cores=1"):
        list(run_tasks(id, [threading.Lock()] * 2, 2, cores=2))


def test_each_thread_records_its_own_warnings():
    together = threading.Barrier(2, timeout=60)

    def warner(text):
        with recorded_warnings() as messages:
            together.wait()
            warnings.warn(text, UserWarning, stacklevel=1)
            together.wait()
        return messages

    filters = list(warnings.filters)
    with ThreadPoolExecutor(2) as executor:
        assert dict(run_tasks(warner, "ab", 2, executor=executor)) == {0: ["a"], 1: ["b"]}
    assert warnings.filters == filters


def test_apples_blas_is_held_to_one_thread_and_restored(monkeypatch):
    settings = [0]
    library = SimpleNamespace(
        BLASGetThreading=lambda: settings[-1], BLASSetThreading=settings.append
    )
    monkeypatch.setattr(parallel, "_accelerate", lambda: library)
    assert dict(run_tasks(lambda _: settings[-1], [0], 1)) == {0: 1}
    assert settings == [0, 1, 0]


INTERRUPTED = """
import multiprocessing, os, pathlib, signal, sys, time
from dataclasses import dataclass
import bayesmort as bm

signal.signal(signal.SIGINT, signal.default_int_handler)
parent, folder = os.getpid(), pathlib.Path(sys.argv[1])

def stall():
    if os.getpid() != parent:
        (folder / str(os.getpid())).touch()
        time.sleep(600)

@dataclass(frozen=True, kw_only=True)
class Slow(bm.Gompertz):
    def _estimate(self, data, constants):
        stall()
        return super()._estimate(data, constants)

    def _reestimate(self, data, fit):
        stall()
        return super()._reestimate(data, fit)

data = bm.load_denmark("male").select(ages=(50, 89))
value = lambda forecast: forecast.death_rates.mean(["age", "year"])
try:
    {call}
except KeyboardInterrupt:
    print("workers left:", len(multiprocessing.active_children()))
"""


JOBS = {
    "backtest": 'bm.backtest(Slow(), data, origins=[1990, 2000], horizon=1, method="ml", cores=2)',
    "bootstrap": 'bm.bootstrap(Slow().fit(data, "ml"), 500, cores=2)',
    "value at risk": 'bm.one_year_value_at_risk(Slow().fit(data, "ml"), value, horizon=3, cores=2)',
}
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")


@contextmanager
def stalled(job, folder):
    """A process and its two busy workers. As in a slim container, it cannot find `pgrep`."""
    command = [sys.executable, "-c", INTERRUPTED.format(call=JOBS[job]), folder]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    slim = os.environ | {"PATH": ""}
    with subprocess.Popen(command, env=slim, start_new_session=True, **pipes) as parent:
        try:
            while len(workers := [int(path.name) for path in folder.iterdir()]) < 2:
                assert parent.poll() is None, parent.communicate()[1]
                time.sleep(0.1)
            yield parent, workers
        finally:
            with suppress(ProcessLookupError):
                os.killpg(parent.pid, signal.SIGKILL)


def is_alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize(
    ("job", "send"), [("backtest", "kill"), ("bootstrap", "killpg"), ("value at risk", "killpg")]
)
def test_an_interrupt_leaves_no_worker_and_no_traceback(job, send, tmp_path):
    with stalled(job, tmp_path) as (parent, workers):
        # A notebook interrupts the parent alone, and a terminal the whole group.
        getattr(os, send)(parent.pid, signal.SIGINT)
        output, errors = parent.communicate(timeout=60)
        assert output == "workers left: 0\n" and "Traceback" not in errors
        assert not any(map(is_alive, workers))


@pytest.mark.slow
@posix_only
def test_the_workers_of_a_killed_parent_end(tmp_path):
    with stalled("bootstrap", tmp_path) as (parent, workers):
        parent.kill()
        deadline = time.monotonic() + 60
        while any(map(is_alive, workers)):
            assert time.monotonic() < deadline
            time.sleep(0.1)


def test_stopping_early_with_tasks_still_waiting_ends_the_workers():
    def work(task):
        time.sleep(task)
        return os.getpid()

    running = run_tasks(work, [0] + [30] * 40, 41, cores=2)
    _, worker = next(running)
    running.close()
    assert worker not in [child.pid for child in multiprocessing.active_children()]


@pytest.mark.slow
def test_workers_that_are_stopped_with_tasks_waiting_print_no_traceback(monkeypatch):
    errors = []
    monkeypatch.setattr(threading, "excepthook", errors.append)
    # It is a race with loky's own thread, which the last tasks usually win.
    for _ in range(10):
        with parallel.worker_pool(1, wait=False) as pool:
            pool.submit(time.sleep, 60)
            time.sleep(0.05)
            pool.submit(time.sleep, 60)
    assert not errors
