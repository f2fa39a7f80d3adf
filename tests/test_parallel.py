import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bayesmort import ArgumentError, _parallel
from bayesmort._parallel import recorded_warnings, run_tasks


def blas_threads(_=None):
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


def test_tasks_have_one_blas_thread_and_the_setting_is_restored():
    _parallel._blas_libraries()
    with threadpool_limits(2):
        before = blas_threads()
        assert dict(run_tasks(blas_threads, [0], 1)) == {0: {1}}
        assert blas_threads() == before


def test_quick_work_stays_in_this_process_and_slow_work_moves_to_workers(monkeypatch):
    def processes():
        return dict(run_tasks(lambda _: os.getpid(), range(4), 4))

    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    monkeypatch.setattr(_parallel, "_SECONDS_WORTH_WORKERS", 1e6)
    assert set(processes().values()) == {os.getpid()}
    monkeypatch.setattr(_parallel, "_SECONDS_WORTH_WORKERS", 0)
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
