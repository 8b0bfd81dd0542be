"""How many threads the host uses: one for small matrices, and otherwise as many as BLAS may."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

THREADS_FROM_SIZE = 300
"""Below this size a second thread gains BLAS nothing, and costs much if its core is busy."""
SHARED_FROM = 1500**2
"""The entries from which a pass over a matrix repays starting threads."""
MOST_THREADS = 4
"""A pass waits for memory, and its threads for Python's lock, so more would add little."""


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


def each(function: Callable[[Any], T], parts: Sequence[Any], entries: int) -> list[T]:
    """`function` of each part of a pass over so many entries. The results do not depend on the number of threads."""
    allowed = (library.get_num_threads() for library in _ONE_THREAD.libraries)
    count = min(min(allowed, default=1), MOST_THREADS) if entries >= SHARED_FROM else 1
    if count == 1:
        return list(map(function, parts))
    context = contextvars.copy_context()  # It holds NumPy's error state.
    # No thread outlives the pass, so a fork finds none missing.
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda part: context.copy().run(function, part), parts))
