"""The threads of the host: BLAS's, and those that share a list of tasks."""

import collections
import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from . import limits

T = TypeVar("T")

THREADS_FROM_SIZE = 300
"""Below this size a second thread gains BLAS nothing, and costs much if its core is busy."""
QUEUED_PER_THREAD = 2
"""Enough tasks to keep each thread busy, and few enough to take little memory."""

_IS_WORKER = contextvars.ContextVar("is_worker", default=False)


class _OneThread:
    """The setting is global, so of several solves at once the first makes it and the last restores it."""

    def __init__(self):
        self.lock, self.users, self.former = threading.Lock(), 0, []

    @functools.cached_property
    def libraries(self) -> list[Any]:
        return ThreadpoolController().select(user_api="blas").lib_controllers

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.former = [library.get_num_threads() for library in self.libraries]
                for library in self.libraries:
                    library.set_num_threads(1)
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            for library, count in zip(self.libraries, self.former, strict=True) if not self.users else ():
                library.set_num_threads(count)


_ONE_THREAD = _OneThread()


@functools.cache
def _keep_freed_memory() -> None:
    """Once it has freed a block this large, glibc reuses smaller ones, and does not fault in new pages for each."""
    np.empty(31 << 20, np.uint8)


@contextlib.contextmanager
def computing(size: int) -> Iterator[None]:
    """The setting for work on matrices of this size. As under JAX, infinities and NaN are values and not events."""
    _keep_freed_memory()
    with np.errstate(all="ignore"), _ONE_THREAD if size < THREADS_FROM_SIZE else contextlib.nullcontext():
        yield


def allowed() -> int:
    """The threads that work may start from here. A task of `ordered_map` starts none."""
    return 1 if _IS_WORKER.get() else limits.cores()


def ordered_map(function: Callable[[Any], T], tasks: Iterable[Any], most_threads: int) -> Iterator[T]:
    """`map` on several threads. The tasks are drawn in the caller's thread, only a few ahead of the results."""
    count = min(allowed(), most_threads)
    if count <= 1:
        yield from map(function, tasks)
        return
    context = contextvars.copy_context()  # It holds NumPy's error state.
    context.run(_IS_WORKER.set, True)
    # No thread outlives the map, so a fork finds none missing.
    pool, running = ThreadPoolExecutor(count), collections.deque()
    try:
        for task in tasks:
            running.append(pool.submit(context.copy().run, function, task))
            if len(running) > QUEUED_PER_THREAD * count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
