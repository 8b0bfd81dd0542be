"""Starting points for the dual."""

import jax.numpy as jnp

from ...linalg.basic import Matrix, on_diagonal
from ...penalties.entrywise import Box
from ...problem import Problem
from ..driver import Guess


def thresholded(box: Box) -> Matrix:
    """`cov` soft-thresholded: near the answer for a large penalty, but often indefinite."""
    return box.project(jnp.zeros_like(box.lower))


def shrunk(problem: Problem, box: Box) -> Matrix:
    """`cov` shrunk towards its diagonal as far as the box allows: definite if `cov` is semidefinite and it shrinks."""
    is_limit = ~on_diagonal(problem.size) & (jnp.abs(problem.cov) > problem.rho)
    kept = jnp.max(jnp.where(is_limit, 1 - problem.rho / jnp.abs(problem.cov), 0))
    return box.project(kept * problem.cov)


def adapted(problem: Problem, box: Box, guess: Guess, otherwise: Matrix) -> Matrix:
    """An earlier dual with its distance from `cov` scaled to the new penalty, which tends to keep it definite."""
    is_usable = jnp.isfinite(guess.dual).all()
    offset = guess.dual - problem.cov
    is_edge = (guess.precision != 0) & jnp.isfinite(problem.rho) & ~on_diagonal(problem.size)
    before = jnp.sum(jnp.where(is_edge, jnp.sign(guess.precision) * offset, 0))
    now = jnp.sum(jnp.where(is_edge, problem.rho, 0))
    ratio = jnp.where((before > 0) & (now > 0), jnp.minimum(now / before, 1), 1)
    return jnp.where(is_usable, box.snap(problem.cov + ratio * offset, guess.precision), otherwise)
