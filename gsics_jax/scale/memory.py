"""Refusing a problem that would not fit."""

import functools
import os
from pathlib import Path

import jax
import numpy as np

MATRICES_PER_SOLVE = 40
"""A bound on the p x p arrays that a solve holds at its peak if it is compiled, or takes dense steps on the host."""
MATRICES_PER_LEAN_SOLVE = 12
"""The same for a solve on the host that the sweeps finish, with a scalar `rho`. The input and the results count."""
MATRICES_TO_SPLIT = 8
"""The same for a split solve, beside what its largest block needs."""

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """The problem would not fit in memory."""


@functools.cache
def capacity() -> float:
    """The bytes that the default device offers, or infinity where the system does not say."""
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if on_device:
        return on_device
    limits = [float("inf")]
    if hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in map(Path, _CONTAINER_LIMITS):
        text = path.read_text().strip() if os.access(path, os.R_OK) else ""
        if text.isdigit():
            limits.append(int(text))
    return min(limits)


def fits(size: int, dtype: np.dtype | type, matrices: int = MATRICES_PER_SOLVE) -> bool:
    return matrices * np.dtype(dtype).itemsize * size**2 <= capacity()


def shortage(size: int, dtype: np.dtype | type, matrices: int = MATRICES_PER_SOLVE) -> str:
    per_entry = matrices * np.dtype(dtype).itemsize
    return (
        f"{size:,} variables in {np.dtype(dtype)} need about {per_entry * size**2 / 1e9:.3g} GB of memory, but "
        f"there are {capacity() / 1e9:.3g} GB: the limit is {int((capacity() / per_entry) ** 0.5):,} variables. "
        "Use fewer variables, or a rho large enough to split the problem, with gs.solve_sparse(data, rho)."
    )


def check_fits(size: int, dtype: np.dtype | type, matrices: int = MATRICES_PER_SOLVE) -> None:
    if not fits(size, dtype, matrices):
        raise TooLargeError(shortage(size, dtype, matrices))
