"""Steps that other processes take while this one goes on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from bayesmort._support.parallel import free_cores, limited_cores, start_task, worker_pool
from bayesmort.errors import BayesmortWarning, warn

Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """Processes beside this one, of which there may be none."""

    count: int = 0
    pool: Any = None

    def start(self, step: Callable[[Any], Result], task: Any) -> Callable[[], Result]:
        """Begin `step(task)`, and return what waits for its result."""
        here = partial(step, task)
        return partial(_or_here, start_task(self.pool, step, task), here) if self.count else here

    def given_room(self) -> AbstractContextManager[None]:
        """A context in which this process leaves them a core each."""
        return limited_cores(max(free_cores() - self.count, 1))


@contextmanager
def workers(wanted: int) -> Iterator[Workers]:
    """Up to so many, as far as there are cores beside this process's."""
    with ExitStack() as stack:
        others = Workers()
        if count := min(free_cores() - 1, wanted):
            # Some sandboxes allow no processes.
            with suppress(OSError, NotImplementedError):
                others = Workers(count, stack.enter_context(worker_pool(count, wait=False)))
        yield others


def _or_here(result: Callable[[], Result], here: Callable[[], Result]) -> Result:
    """A user's own model may be unable to travel, and a worker may run out of memory."""
    try:
        return result()
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
    # If the fault lies with the step, this raises it as it would be raised without workers.
    value = here()
    warn(
        f"A worker process failed, so its step was repeated in this one, with the same result. "
        f"cores=1 starts no workers. The failure was {cause}",
        BayesmortWarning,
    )
    return value
