"""Whether a call runs on the host or compiled, and the way between JAX's arrays and NumPy's."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer

from .. import _compat
from . import partition, platform
from .basic import is_numpy
from .host import arrays, threads

T = TypeVar("T")

FORK_MESSAGE = (
    "This call needs JAX's threads, which did not survive the fork that started this process. Start workers with "
    'multiprocessing.get_context("spawn"), or fork before the first solve.'
)
SMALL_BYTES = 2**14
_first_process: int | None = None
"""The process in which JAX's threads started, as far as this package can tell."""


def _is_forked() -> bool:
    global _first_process
    _first_process = _first_process or os.getpid()
    return _first_process != os.getpid()


def refuse_after_fork() -> None:
    """A compiled program would wait for ever."""
    if _is_forked():
        raise RuntimeError(FORK_MESSAGE)


def _default_cpu() -> Any:
    """The CPU device on which JAX would put a constant, `Tracer` if it would stage it, and otherwise None."""
    _is_forked()
    is_usual = jax.config.jax_default_device is None and jax.sharding.get_abstract_mesh().empty  # type: ignore
    return _usual_probe() if is_usual and _compat.is_outside_transforms() else _probe()


def _probe() -> Any:
    constant = jax.device_put(np.int32(0))
    return Tracer if isinstance(constant, Tracer) else constant.device if is_on_one_cpu(constant) else None


_usual_probe = functools.cache(_probe)


def is_staging() -> bool:
    """Whether a program is being traced for compilation, even if every argument is a constant."""
    return _default_cpu() is Tracer


def is_on_one_cpu(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array) or isinstance(leaf, Tracer):
        return False
    return leaf.is_fully_addressable and [device.platform for device in leaf.devices()] == ["cpu"]


def is_for_host(tree: Any) -> bool:
    """Whether the values are concrete, and a compiled program would run them on one CPU device."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if not is_numpy(leaf)]
    if platform.is_forced() or not all(map(is_on_one_cpu, leaves)):
        return False
    device = _default_cpu()
    return device is not Tracer and (device is not None or any(leaf.committed for leaf in leaves))


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """For callers that promise float64. A TPU has none, so its host does the work."""
    is_tpu = jax.default_backend() == "tpu"
    with jax.enable_x64(True), jax.default_device("cpu") if is_tpu else contextlib.nullcontext():
        yield


def past_transfer_guard(tree: T) -> T:
    """Defaults and options are numbers on the host. Under a guard they move explicitly, and matrices are left to it."""
    if jax.transfer_guard_host_to_device.value in (None, "allow"):
        return tree
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if is_numpy(leaf) and not np.ndim(leaf) else leaf, tree)


def to_host(tree: T) -> T:
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda leaf: jax.device_get(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def to_device(tree: T, like: Any = None) -> T:
    """Hand NumPy's leaves over to JAX, on the device that `like` is committed to. Nothing may write to them after."""

    def ready(leaf: Any) -> Any:
        # JAX would copy a large array in its own threads, which a forked process lacks.
        is_large = isinstance(leaf, np.ndarray) and leaf.nbytes > SMALL_BYTES
        if not is_large or (leaf.flags.c_contiguous and not leaf.ctypes.data % arrays.ALIGNMENT):
            return leaf
        copy = arrays.aligned(leaf.shape, leaf.dtype, np.empty)
        copy[...] = leaf
        return copy

    leaves, structure = jax.tree.flatten(tree)
    on_host = list(map(is_numpy, leaves))
    if not any(on_host):
        return tree
    device = next((leaf.device for leaf in jax.tree.leaves(like) if is_on_one_cpu(leaf) and leaf.committed), None)
    leaves, default = list(map(ready, leaves)), _default_cpu()
    if all(on_host) and default is not None and default is not Tracer:
        return structure.unflatten(_compat.put_on_cpu(leaves, device or default, device is not None))
    return structure.unflatten(jax.device_put(leaves, device, may_alias=True))


def ordered_map(function: Callable[[Any], T], tasks: Iterable[Any], most_threads: int) -> Iterator[T]:
    """`threads.ordered_map` with the caller's JAX settings, which a thread does not inherit, and one BLAS thread."""
    is_x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore

    def run(task: Any) -> T:
        with jax.enable_x64(is_x64), jax.default_device(device), threads.one_blas_thread():
            return function(task)

    if most_threads == 1:
        yield from map(function, tasks)
        return
    with threads.one_blas_thread():
        yield from threads.ordered_map(run, tasks, most_threads)


def _on_host(function: Callable[..., Any], arguments: Any) -> Any:
    with np.errstate(all="ignore"):  # As under JAX, infinities and NaN are values and not events.
        return function(*arguments)


def _jit(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` that keeps a sharded matrix in pieces."""
    compiled = jax.jit(function)

    def run(*arguments: Any) -> Any:
        layout = partition.layout_of(arguments)
        return partition.run(function, layout, *arguments) if layout else compiled(*arguments)

    return run


def jit_unless_numpy(function: Callable[..., T]) -> Callable[..., T]:
    """NumPy's arrays in give NumPy's out, and compile nothing."""
    compiled = _jit(function)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        return _on_host(function, arguments) if is_numpy(*jax.tree.leaves(arguments)) else compiled(*arguments)

    return run


def jit_unless_concrete(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit` to the caller, but concrete values on the CPU compile nothing."""
    compiled = _jit(function)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if is_for_host(arguments):
            return to_device(_on_host(function, to_host(arguments)), arguments)
        return compiled(*past_transfer_guard(arguments))

    return run
