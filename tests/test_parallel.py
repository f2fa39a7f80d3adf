import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace

import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bayesmort import ArgumentError
from bayesmort._support import parallel
from bayesmort._support.parallel import recorded_warnings, run_tasks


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


def test_quick_work_stays_in_this_process_and_slow_work_moves_to_workers(monkeypatch):
    def processes():
        return dict(run_tasks(lambda _: os.getpid(), range(4), 4))

    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    monkeypatch.setattr(parallel, "_SECONDS_WORTH_WORKERS", 1e6)
    assert set(processes().values()) == {os.getpid()}
    monkeypatch.setattr(parallel, "_SECONDS_WORTH_WORKERS", 0)
    found = processes()
    assert [found[task] == os.getpid() for task in range(4)] == [True, False, False, False]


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
try:
    {call}
except KeyboardInterrupt:
    print("workers left:", len(multiprocessing.active_children()))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "call",
    [
        'bm.backtest(Slow(), data, origins=range(1990, 2011), horizon=1, method="ml", cores=2)',
        'bm.bootstrap(Slow().fit(data, "ml"), 500, cores=2)',
    ],
    ids=["backtest", "bootstrap"],
)
def test_an_interrupt_of_the_parent_alone_leaves_no_worker(call, tmp_path):
    command = [sys.executable, "-c", INTERRUPTED.format(call=call), tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as parent:
        try:
            while len(workers := [int(path.name) for path in tmp_path.iterdir()]) < 2:
                assert parent.poll() is None
                time.sleep(0.1)
            parent.send_signal(signal.SIGINT)
            assert parent.communicate(timeout=60)[0] == b"workers left: 0\n"
            for worker in workers:
                with pytest.raises(ProcessLookupError):
                    os.kill(worker, 0)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(parent.pid, signal.SIGKILL)


def test_stopping_early_with_tasks_still_waiting_ends_the_workers():
    def work(task):
        time.sleep(task)
        return os.getpid()

    running = run_tasks(work, [0] + [30] * 40, 41, cores=2)
    _, worker = next(running)
    running.close()
    assert worker not in [child.pid for child in multiprocessing.active_children()]
