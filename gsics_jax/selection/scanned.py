"""The EBIC's choice for many small problems: one compiled walk down the grid, run on every core."""

import collections
import itertools
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import program
from ..data.statistics import log_likelihood
from ..linalg import loops, placement
from ..linalg.basic import Count, Matrix, Scalar, Vector
from ..linalg.host import threads
from . import warm
from .family import Family

SOLVES_TO_REPAY = 2000
"""The walk takes seconds to compile, and saves about 3 ms on each solve."""
LARGEST_SIZE = 200
"""Above this, the host's overhead is a small part of a solve, and one solve uses the cores."""
_SHARE_SKIPPED = 0.95
"""Of the points that the first task could have skipped. The margin spares nearly all the others a second walk."""
_COMPILER_OPTIONS = (program.QUICK_TO_COMPILE or {}) | {"xla_backend_optimization_level": 1}
"""The lower level compiles a third sooner, and the walk runs no slower."""
_QUEUED_PER_CORE = 4
_ENTRIES_DRAWN_AHEAD = 500_000
"""Enough tasks to keep every core busy, and few enough to take no memory to speak of."""

Estimate = tuple[float, np.ndarray]
"""The chosen rho and its precision matrix."""


class Task(NamedTuple):
    cov: Matrix
    scored: Matrix
    """The matrix on which the likelihood is taken."""
    rhos: Vector
    n_samples: Scalar
    edge_cost: Scalar

    @classmethod
    def of(cls, cov: Any, scored: Any, rhos: Any, n_samples: float, edge_cost: float) -> "Task":
        descending = -np.sort(-np.asarray(rhos))
        parts: Any = [np.asarray(part, cov.dtype) for part in (cov, scored, descending, n_samples, edge_cost)]
        return cls(*parts)


def pays(family: Family) -> bool:
    return family.expected_solves >= SOLVES_TO_REPAY and family.size <= LARGEST_SIZE


class _Walked(NamedTuple):
    score: Scalar
    """The least EBIC among the points that converged, or infinity."""
    rho: Scalar
    precision: Matrix
    misfits: Vector
    """The EBIC of each point without the cost of its edges. NaN where it was skipped or failed."""


@jax.jit(static_argnames="settings", compiler_options=_COMPILER_OPTIONS)
def _walk(task: Task, start: Count, arrays: Any, settings: Any) -> _Walked:
    weights, zeros, init, options = eqx.combine(arrays, jax.tree.unflatten(*settings))
    family = Family(task.cov, weights, zeros, init, None, options)

    def visit(index: Count, carry: tuple[warm.Trail, _Walked]) -> tuple[warm.Trail, _Walked]:
        (trail, solution), best = family.step(carry[0], task.rhos[index]), carry[1]
        precision = solution.precision
        misfit = jnp.where(solution.converged, -2 * task.n_samples * log_likelihood(precision, task.scored), jnp.nan)
        score = misfit + task.edge_cost * (jnp.count_nonzero(precision) - family.size).astype(family.dtype) / 2
        chosen = loops.select(score < best.score, (score, task.rhos[index], precision), best[:3])
        return trail, _Walked(*chosen, best.misfits.at[index].set(misfit))

    nothing = _Walked(jnp.full((), jnp.inf, family.dtype), task.rhos[0], task.cov, jnp.full_like(task.rhos, jnp.nan))
    return jax.lax.fori_loop(start, jnp.int32(len(task.rhos)), visit, (family.begin(), nothing))[1]


def least_ebics(family: Family, tasks: Iterable[Task]) -> Iterator[Estimate | None]:
    """The estimates in the order of the tasks, with None where no point converged.

    The misfit only grows with rho. A point whose misfit alone exceeds the least EBIC therefore rules out every larger
    rho. The walks start where that held for the first task, and one that cannot prove it walks the whole grid.
    """
    placement.refuse_after_fork()
    arrays, others = eqx.partition((family.weights, family.zeros, family.init, family.options), eqx.is_array)
    leaves, structure = jax.tree.flatten(others)

    def walk(task: Task, start: int) -> _Walked:
        # On a clipped matrix the misfit need not be monotone.
        start = start if np.array_equal(task.cov, task.scored) else 0
        with jax.enable_x64(True):  # A thread does not inherit it.
            walked = jax.tree.map(np.asarray, _walk(task, np.int32(start), arrays, (structure, tuple(leaves))))
        return walked if not start or walked.misfits[start] > walked.score else walk(task, 0)

    def walks(tasks: Iterator[Task]) -> Iterator[_Walked]:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        with threads.computing(family.size), ThreadPoolExecutor(cores) as pool:
            # The first runs alone, so that it compiles once. Meanwhile the next are drawn.
            running = collections.deque([pool.submit(walk, next(tasks), 0)])
            drawn = []
            for task in tasks:
                drawn.append(task)
                if running[0].done() or len(drawn) * family.size**2 > _ENTRIES_DRAWN_AHEAD:
                    break
            first = running[0].result()
            start = max(int(_SHARE_SKIPPED * np.count_nonzero(first.misfits > first.score)) - 1, 0)
            for task in itertools.chain(drawn, tasks):
                running.append(pool.submit(walk, task, start))
                if len(running) > _QUEUED_PER_CORE * cores:
                    yield running.popleft().result()
            yield from (future.result() for future in running)

    return ((float(one.rho), np.asarray(one.precision)) if one.score < np.inf else None for one in walks(iter(tasks)))
