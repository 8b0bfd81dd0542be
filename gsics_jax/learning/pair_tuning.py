"""Tuning the two penalties of a joint or a latent model by their hypergradient."""

from typing import Any

import numpy as np

from .._types import MatrixLike, StackLike, VectorLike
from ..api import inputs, models
from ..api.request import Options
from ..data.statistics import log_likelihood
from ..linalg import placement
from ..messages import warn
from ..models.joint.penalty import Coupling
from ..selection.family import Points
from ..selection.pairs import PAIR_OPTIONS, JointPairs, LatentPairs, Pairs, PairSelection
from ..solution import ConvergenceWarning, Solution, is_good_enough
from . import folds
from .descent import Ending
from .groups import Grouping
from .tuner import START_SHARE, Tuner


def _tune(pairs: Pairs, validation: Any, start: Any, max_evaluations: int) -> PairSelection:
    placement.refuse_after_fork()
    budget, covs = inputs.whole_number(max_evaluations, "max_evaluations", 1), np.asarray(pairs.cov)
    held_out = folds.held_out(validation, "validation", covs.reshape(-1, *covs.shape[-2:]))
    shares = np.ones(1) if pairs.request.call.shares is None else np.asarray(pairs.request.call.shares, float)

    def loss(solution: Solution, _: int) -> Any:
        """The mean over all the samples."""
        precisions = solution.precision.reshape(held_out.shape)
        return -sum(
            float(share) * log_likelihood(precisions[k], held_out[k]) for k, share in enumerate(shares / shares.sum())
        )

    def edges(solutions: list[Solution]) -> float:
        return pairs.parameters(Points.of_one(0, placement.to_host(solutions[0])))[0][0]

    def explain(log_point: np.ndarray) -> str:
        solution = pairs.solve(point := np.exp(log_point))
        cause = "The gradient was not finite." if is_good_enough(solution) else pairs.explain(point, solution)
        return f"At {pairs.name(point)}: {cause}"

    if start is None:
        start = (rho := START_SHARE / 2 * pairs.largest_rho), np.sqrt(np.prod(pairs.weight_range(rho)))
    start = np.asarray(inputs.as_array(start, "start"), float)
    if start.shape != (2,) or not ((start > 0) & np.isfinite(start)).all():
        raise ValueError(f"start must be two positive numbers, rho and {pairs.second}, but got {start}.")
    one_fold = folds.Folds(1, covs.dtype, lambda point, _, guess: pairs.solve(point, guess), loss)
    tuner = Tuner(one_fold, Grouping(np.arange(2), np.ones(2)), None, budget, edges)
    ending = tuner.minimise(tuner.separate, start, np.zeros(2))
    positions, losses, counts = map(np.array, zip(*tuner.visits, strict=True))
    if tuner.solutions is None:
        raise ValueError(f"Every pair tried failed. {explain(positions[-1])}")
    if ending in (Ending.BLOCKED, Ending.EXHAUSTED):
        cause = explain(positions[np.isnan(losses)][-1]) if ending is Ending.BLOCKED else "It reached max_evaluations."
        warn(f"The search returns its best point, but stopped early. {cause}", ConvergenceWarning)
    (rhos, weights), solution = np.exp(positions).T, pairs.request.deliver(tuner.solutions[0])
    return PairSelection(
        criterion="held-out",
        rhos=rhos,
        weights=weights,
        index=tuner.best,
        solution=solution,
        scores=-losses,
        edges=counts.astype(float),
    )


def tune_joint(
    train: MatrixLike | StackLike,
    validation: MatrixLike | StackLike,
    coupling: str | Coupling = "group",
    *,
    shares: VectorLike | None = None,
    start: tuple[float, float] | None = None,
    max_evaluations: int = 60,
    **options: Any,
) -> PairSelection:
    """Find the rho and the strength of `solve_joint` with the best held-out likelihood, by L-BFGS in their logarithms.

    Args:
        train: K covariances to solve for.
        validation: Their K held-out covariances.
        coupling: `"group"`, `"fused"` for consecutive matrices, or `"fused-all"` for all pairs.
        shares: As for `solve_joint`. They weigh the held-out likelihoods too.
        start: The first rho and strength.
        max_evaluations: The cap on the pairs tried. Each costs a solve and a gradient.
        **options: `zeros`, `penalize_diagonal`, `tol`, `max_steps` and `compiled`, as in `solve_joint`.

    Returns:
        The chosen pair with its solution, and the score of every pair tried.

    Raises:
        ValueError: If the input is invalid or no pair could be solved.

    Warns:
        ConvergenceWarning: If `max_evaluations` ran out, or failures stood in the way of a better likelihood.

    Examples:
        >>> cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
        >>> held_out = (cov + np.eye(3)) / 2
        >>> gs.learning.tune_joint([cov, cov], [held_out, held_out]).solution.precision.shape
        (2, 3, 3)
    """
    pairs = JointPairs.of(train, coupling, shares, Options.of("tune_joint", options, PAIR_OPTIONS))
    inputs.labels_of(models.stacked(train)[1], validation=validation)
    return _tune(pairs, models.stacked(validation, "validation")[0], start, max_evaluations)


def tune_latent(
    train: MatrixLike | StackLike,
    validation: MatrixLike | StackLike,
    *,
    start: tuple[float, float] | None = None,
    max_evaluations: int = 60,
    **options: Any,
) -> PairSelection:
    """Find the rho and the mu of `solve_latent` with the best held-out likelihood, by L-BFGS in their logarithms.

    Args:
        train: The covariance to solve for.
        validation: The held-out covariance.
        start: The first rho and mu.
        max_evaluations: The cap on the pairs tried. Each costs a solve and a gradient.
        **options: `zeros`, `penalize_diagonal`, `tol`, `max_steps` and `compiled`, as in `solve_latent`.

    Returns:
        The chosen pair with its solution, and the score of every pair tried.

    Raises:
        ValueError: If the input is invalid or no pair could be solved.

    Warns:
        ConvergenceWarning: If `max_evaluations` ran out, or failures stood in the way of a better likelihood.

    Examples:
        >>> cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
        >>> held_out = (cov + np.eye(3)) / 2
        >>> gs.learning.tune_latent(cov, held_out).criterion
        'held-out'
    """
    inputs.labels_of(train, validation=validation)
    return _tune(
        LatentPairs.of(train, Options.of("tune_latent", options, PAIR_OPTIONS)), validation, start, max_evaluations
    )
