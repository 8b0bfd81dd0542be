"""The EBIC's choice for many small problems: one compiled walk down the grid, run on every core."""

import collections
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
from ..linalg.basic import Matrix, Scalar, Vector
from ..linalg.host import dense
from . import warm
from .family import Family

SOLVES_TO_REPAY = 2000
"""The walk takes seconds to compile, and saves about 3 ms on each solve."""
LARGEST_SIZE = 200
"""Above this, the host's overhead is a small part of a solve, and one solve uses the cores."""
_QUEUED_PER_CORE = 4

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


@jax.jit(static_argnames="settings", compiler_options=program.QUICK_TO_COMPILE)
def _least_ebic(task: Task, arrays: Any, settings: Any) -> tuple[Scalar, Scalar, Matrix]:
    """The score, rho and precision of the best point that converged. The score is infinite if none did."""
    weights, zeros, init, options = eqx.combine(arrays, jax.tree.unflatten(*settings))
    family = Family(task.cov, weights, zeros, init, None, options)

    def visit(carry: tuple[warm.Trail, Any], rho: Scalar) -> tuple[Any, None]:
        trail, solution = family.step(carry[0], rho)
        precision = solution.precision
        edges = (jnp.count_nonzero(precision) - family.size).astype(family.dtype) / 2
        fit = 2 * log_likelihood(precision, task.scored)
        score = jnp.where(solution.converged, task.edge_cost * edges - task.n_samples * fit, jnp.inf)
        return (trail, loops.select(score < carry[1][0], (score, rho, precision), carry[1])), None

    nothing = (jnp.full((), jnp.inf, family.dtype), task.rhos[0], task.cov)
    return jax.lax.scan(visit, (family.begin(), nothing), task.rhos)[0][1]


def least_ebics(family: Family, tasks: Iterable[Task]) -> Iterator[Estimate | None]:
    """The estimates in the order of the tasks, with None where no point converged."""
    placement.refuse_after_fork()
    arrays, others = eqx.partition((family.weights, family.zeros, family.init, family.options), eqx.is_array)
    leaves, structure = jax.tree.flatten(others)
    is_x64 = family.dtype == np.float64

    def run(task: Task) -> Estimate | None:
        with jax.enable_x64(is_x64):  # A thread does not inherit it.
            score, rho, precision = map(np.asarray, _least_ebic(task, arrays, (structure, tuple(leaves))))
        return (float(rho), precision) if np.isfinite(score) else None

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    tasks, running = iter(tasks), collections.deque()
    with dense.computing(family.size), ThreadPoolExecutor(cores) as pool:
        yield run(next(tasks))  # Alone, so that it compiles once.
        for task in tasks:
            running.append(pool.submit(run, task))
            if len(running) > _QUEUED_PER_CORE * cores:
                yield running.popleft().result()
        for future in running:
            yield future.result()
