"""Independent tasks on several cores, safely from notebooks and from scripts with no main guard."""

from __future__ import annotations

import ctypes
import multiprocessing
import os
import queue
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path
from pickle import PicklingError
from typing import Any, TypeVar

from bayesmort._support.notices import ignore_notices
from bayesmort.errors import ArgumentError, BayesmortWarning, FitError, check_integer, warn

Task = TypeVar("Task")
Result = TypeVar("Result")

# Starting workers takes a second or two, which fewer classical refits than this do not repay.
_REFITS_WORTH_WORKERS = 500
# A refit of fewer cells takes about as long as one of so many.
_CELLS_OF_A_REFIT = 1000
# Enough to keep a cluster busy without holding every task's data in its queue.
_MOST_PENDING = 256
# With fewer tasks or more threads, the turns at the GIL cost more than they gain.
_FEWEST_FOR_THREADS, _MOST_THREADS = 8, 4
# On Windows, a wait without a timeout is deaf to Ctrl-C.
_SECONDS_BETWEEN_LOOKS = 1
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_ACCELERATE_SINGLE_THREADED = 1


def check_executor(cores: int | None, executor: Any) -> None:
    """Refuse a bad `cores=` or `executor=` before any work is done."""
    if cores is not None:
        check_integer("cores", cores)
    if executor is None:
        return
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ArgumentError(
            "executor must be a running concurrent.futures executor or a Dask client; "
            f"got {executor!r}."
        )
    if cores is not None:
        raise ArgumentError("Give cores or executor, not both: an executor has its own workers.")


def worth_workers(refits: float, cells: int) -> bool:
    """Whether work like that of so many classical refits of so many cells repays processes."""
    return refits * max(cells / _CELLS_OF_A_REFIT, 1) >= _REFITS_WORTH_WORKERS


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    count: int,
    *,
    cores: int | None = None,
    executor: Any = None,
    long_job: bool = False,
) -> Generator[tuple[int, Result], None, None]:
    """Yield the position and the result of each of `count` tasks as it finishes.

    BLAS has one thread in every task, so results do not depend on where they ran. By default a
    `long_job` gets a worker on each core, if its tasks can be sent, and any other runs here.
    """
    check_executor(cores, executor)
    numbered: Iterator[tuple[int, Task]] = enumerate(tasks)
    if executor is not None:
        dask = hasattr(executor, "get_executor")
        executor = executor.get_executor(pure=False) if dask else executor
        yield from _submit(executor, function, numbered, _MOST_PENDING, cancel=True)
        return
    if cores is None:
        cores = free_cores() if long_job else 1
        if cores > 1:
            first = list(islice(numbered, _MOST_PENDING))
            numbered = chain(first, numbered)
            cores = cores if _can_be_sent((function, first)) else 1
    elif cores > 1 and not may_start_processes():
        warn(
            f"cores={cores} has no effect inside a worker of a multiprocessing.Pool or of Dask, "
            "which may start no processes. The work runs in that worker; leave cores= out.",
            BayesmortWarning,
        )
        cores = 1
    if min(cores, count) < 2:
        for position, task in numbered:
            yield position, _call(function, task)
        return
    with worker_pool(min(cores, count)) as pool:
        # The thread with which loky kills its workers breaks on a cancelled task.
        yield from _submit(pool, function, numbered, 2 * min(cores, count), cancel=False)


def _can_be_sent(value: object) -> bool:
    import cloudpickle

    try:
        with Path(os.devnull).open("wb") as nowhere:
            cloudpickle.dump(value, nowhere)
    except (PicklingError, TypeError):
        return False
    return True


@contextmanager
def worker_pool(count: int, *, wait: bool = True) -> Iterator[Any]:
    """An executor of processes. They are killed on an error, or at the end unless it `wait`s."""
    # Unlike multiprocessing, loky neither forks nor imports the user's script again.
    from joblib.externals.loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(
        count,
        initializer=_follow_parent,
        initargs=(os.getpid(),),
        env=dict.fromkeys(_THREAD_LIMITS, "1"),
    )
    try:
        yield pool
    except BaseException:
        _kill(pool)
        raise
    if wait:
        pool.shutdown()
    else:
        _kill(pool)


def _kill(pool: Any) -> None:
    # The thread with which loky kills its workers breaks on a task that no worker has been sent.
    with suppress(queue.Empty, AttributeError):
        while True:
            pool._work_ids.get_nowait()  # noqa: SLF001
    pool.shutdown(kill_workers=True)


def _follow_parent(pid: int) -> None:
    """Leave Ctrl-C to the parent, and end this worker if the parent is killed, as loky does not."""
    import psutil

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(pid)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def start_task(
    executor: Any, function: Callable[[Task], Result], task: Task
) -> Callable[[], Result]:
    """Submit one task, and return what waits for its result or raises its error."""
    future: futures.Future[Result] = futures.Future()
    try:
        future = executor.submit(_call, function, task)
    except Exception as error:
        future.set_exception(error)

    def result() -> Result:
        while not futures.wait([future], _SECONDS_BETWEEN_LOOKS).done:
            pass
        return future.result()

    return result


def may_start_processes() -> bool:
    """Python allows none to the workers of a `multiprocessing.Pool`, or of Dask."""
    return not multiprocessing.current_process().daemon


def free_cores() -> int:
    """The cores that work may spread over: one inside a task, whose caller has the others."""
    from joblib import cpu_count

    if not may_start_processes():
        return 1
    return getattr(_local, "cores", None) or cpu_count()


@contextmanager
def limited_cores(cores: int | None) -> Iterator[None]:
    """Let `free_cores` give so many in this thread. None changes nothing."""
    outer = getattr(_local, "cores", None)
    _local.cores = cores or outer
    try:
        yield
    finally:
        _local.cores = outer


def map_in_threads(function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
    """The results in order, of tasks that spend their time in BLAS and so leave the GIL free."""
    if len(tasks) < _FEWEST_FOR_THREADS or (cores := min(free_cores(), _MOST_THREADS)) == 1:
        yield from map(function, tasks)
        return
    with one_blas_thread(), futures.ThreadPoolExecutor(cores) as pool:
        yield from pool.map(partial(_call, function), tasks)


def _submit(
    executor: Any,
    function: Callable[[Task], Result],
    numbered: Iterator[tuple[int, Task]],
    most_pending: int,
    *,
    cancel: bool,
) -> Iterator[tuple[int, Result]]:
    """Run the tasks. `cancel` is whether to withdraw those that wait, if it stops early."""
    pending: dict[futures.Future[Result], int] = {}
    try:
        while True:
            for position, task in islice(numbered, most_pending - len(pending)):
                pending[executor.submit(_call, function, task)] = position
            if not pending:
                return
            for done in futures.wait(pending, _SECONDS_BETWEEN_LOOKS, futures.FIRST_COMPLETED).done:
                yield pending.pop(done), done.result()
    except futures.BrokenExecutor as error:
        raise FitError(
            "A worker process died: it ran out of memory, or could not import the model's class. "
            "Run again with cores=1."
        ) from error
    except PicklingError as error:
        raise ArgumentError(
            "The model holds something that cannot be sent to another process. Run with cores=1."
        ) from error
    finally:
        for waiting in pending if cancel else ():
            waiting.cancel()


def _call(function: Callable[[Task], Result], task: Task) -> Result:
    with limited_cores(1), one_blas_thread():
        return function(task)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: the matrices are small, and it fixes the rounding."""
    with _blas_limit.held(), ExitStack() as undo:
        # threadpoolctl does not reach Apple's BLAS, whose setting belongs to the calling thread.
        if (accelerate := _accelerate()) is not None:
            undo.callback(accelerate.BLASSetThreading, accelerate.BLASGetThreading())
            accelerate.BLASSetThreading(_ACCELERATE_SINGLE_THREADED)
        yield


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings; `warnings.catch_warnings` alone would mix up threads."""
    messages: list[str] = []
    outer, _local.messages = getattr(_local, "messages", None), messages
    try:
        with _routed_warnings.held():
            yield messages
    finally:
        _local.messages = outer


class _SharedSetting:
    """A process-wide setting, made by the first thread that needs it and undone by the last."""

    def __init__(self, make: Callable[[ExitStack], None]) -> None:
        self._make, self._lock, self._holders, self._undo = make, threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._make(self._undo)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()


def _limit_blas(undo: ExitStack) -> None:
    undo.enter_context(_blas_libraries().limit(limits=1))


@cache
def _blas_libraries() -> Any:
    # SciPy has a BLAS of its own, which can be limited only once it is loaded.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cache
def _accelerate() -> Any:
    """Apple's BLAS, where its threads can be set while it runs: from macOS 15."""
    if sys.platform == "darwin":
        with suppress(OSError):
            library = ctypes.CDLL(_ACCELERATE)
            return library if hasattr(library, "BLASSetThreading") else None
    return None


def _route_warnings(undo: ExitStack) -> None:
    undo.enter_context(warnings.catch_warnings())
    show = warnings.showwarning

    def route(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        messages = getattr(_local, "messages", None)
        if messages is None or not issubclass(category, UserWarning | RuntimeWarning):
            show(message, category, *where, **more)
        elif str(message) not in messages:
            messages.append(str(message))

    warnings.showwarning = route
    warnings.simplefilter("always", UserWarning)
    warnings.simplefilter("always", RuntimeWarning)
    ignore_notices()


_local = threading.local()
_blas_limit = _SharedSetting(_limit_blas)
_routed_warnings = _SharedSetting(_route_warnings)
