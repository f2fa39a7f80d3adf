"""Steps that other processes take while this one goes on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from bayesmort._parallel import free_cores, limited_cores, start_task, worker_pool

Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """Processes beside this one, of which there may be none."""

    count: int = 0
    pool: Any = None

    def start(self, step: Callable[[Any], Result], task: Any) -> Callable[[], Result]:
        """Begin `step(task)`, and return what waits for its result."""
        return partial(_or_here, start_task(self.pool, step, task), partial(step, task))


@contextmanager
def workers(wanted: int) -> Iterator[Workers]:
    """Up to so many, each on a core that this process then leaves alone."""
    with ExitStack() as stack:
        others = Workers()
        if count := min(free_cores() - 1, wanted):
            # Some sandboxes allow no processes.
            with suppress(OSError, NotImplementedError):
                others = Workers(count, stack.enter_context(worker_pool(count, wait=False)))
                stack.enter_context(limited_cores(free_cores() - count))
        yield others


def _or_here(result: Callable[[], Result], here: Callable[[], Result]) -> Result:
    # A user's own model may be unable to travel, and a worker may run out of memory.
    with suppress(Exception):
        return result()
    return here()
