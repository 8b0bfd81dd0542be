"""Tuning the two penalties of a joint or a latent model by their hypergradient."""

import warnings
from typing import Any

import jax
import numpy as np

from ..api import inputs, models
from ..selection.pairs import JointPairs, LatentPairs, Pairs, PairSelection
from ..solution import ConvergenceWarning, Solution
from . import descent, folds
from .descent import Ending, Evaluation, Vector
from .search import START_SHARE, START_TRIES


def _flat_if_idle(point: Evaluation) -> Evaluation:
    return point._replace(gradient=point.gradient * point.gradient.all())


def _tune(pairs: Pairs, validation: Any, start: Any, max_evaluations: int) -> PairSelection:
    budget, dtype = inputs.whole_number(max_evaluations, "max_evaluations", 1), pairs.covs.dtype
    held_out = folds.held_out(validation, "validation", pairs.covs)
    visits: list[Evaluation] = []
    edges: list[float] = []
    best: list[Any] = [0, None]

    def loss(rho: Any, weight: Any) -> tuple[Any, Solution]:
        solution = pairs.solve(rho, weight, init=best[1], throw=False)
        return -pairs.likelihood(solution.precision, held_out), solution

    def evaluate(position: Vector) -> Evaluation:
        # Not under jit, so that the solve runs on the host.
        (value, solution), slopes = jax.value_and_grad(loss, (0, 1), has_aux=True)(*np.exp(position).astype(dtype))
        gradient = np.array(slopes, float) * np.exp(position)
        is_usable = bool(solution.converged) and np.isfinite([value, *gradient]).all()
        visits.append(Evaluation(position, float(value) if is_usable else np.nan, gradient))
        edges.append(pairs.parameters(solution)[0] if is_usable else np.nan)
        if is_usable and (best[1] is None or visits[-1].value < visits[best[0]].value):
            best[:] = len(visits) - 1, solution
        return visits[-1]

    if start is None:
        start = (rho := START_SHARE / 2 * pairs.largest_rho), np.sqrt(np.prod(pairs.weight_range(rho)))
    start = np.asarray(inputs.as_array(start, "start"), float)
    if start.shape != (2,) or not ((start > 0) & np.isfinite(start)).all():
        raise ValueError(f"start must be two positive numbers, rho and {pairs.second}, but got {start}.")
    point = evaluate(np.log(start))
    # A solve fails for too little penalty. A penalty so high that it decides everything has no gradient.
    while len(visits) < min(START_TRIES, budget) and (point.has_failed or not point.gradient.all()):
        point = evaluate(point.position + np.log(3) * (1 if point.has_failed else -1.0 * (point.gradient == 0)))
    if best[1] is None:
        raise ValueError(f"Every pair tried failed. {pairs.explain(*np.exp(point.position))}")
    ending = Ending.SETTLED
    # Where one penalty has no effect, nothing leads back. So the first descent keeps off, and the second may go there.
    for step in (lambda position: _flat_if_idle(evaluate(position)), evaluate):
        if not (first := visits[best[0]]).is_flat:
            ending = descent.quasi_newton(step, first, np.ones(2), budget - len(visits))
        if all(visit.gradient.all() for visit in visits):
            break
    if ending is not Ending.SETTLED:
        failed = [visit.position for visit in visits if visit.has_failed]
        cause = pairs.explain(*np.exp(failed[-1])) if ending is Ending.BLOCKED else "It reached max_evaluations."
        warnings.warn(
            f"The search returns its best point, but stopped early. {cause}", ConvergenceWarning, stacklevel=3
        )
    rhos, weights = np.exp([visit.position for visit in visits]).T
    scores = -np.array([visit.value for visit in visits])
    return PairSelection(
        criterion="held-out",
        rhos=rhos,
        weights=weights,
        index=best[0],
        solution=best[1],
        scores=scores,
        edges=np.array(edges),
    )


def tune_joint(
    train: Any,
    validation: Any,
    coupling: str = "group",
    *,
    shares: Any = None,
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

    Raises:
        ValueError: If the input is invalid or no pair could be solved.

    Warns:
        ConvergenceWarning: If `max_evaluations` ran out, or failures stood in the way of a better likelihood.
    """
    pairs = JointPairs(train, coupling, shares, options)
    if isinstance(train, list | tuple) and isinstance(validation, list | tuple):
        inputs.check_labels(train[0], validation=validation[0] if validation else None)
    return _tune(pairs, models.stacked(validation, "validation")[0], start, max_evaluations)


def tune_latent(
    train: Any, validation: Any, *, start: tuple[float, float] | None = None, max_evaluations: int = 60, **options: Any
) -> PairSelection:
    """Find the rho and the mu of `solve_latent` with the best held-out likelihood, by L-BFGS in their logarithms.

    Args:
        train: The covariance to solve for.
        validation: The held-out covariance.
        start: The first rho and mu.
        max_evaluations: The cap on the pairs tried. Each costs a solve and a gradient.
        **options: `zeros`, `penalize_diagonal`, `tol`, `max_steps` and `compiled`, as in `solve_latent`.

    Raises:
        ValueError: If the input is invalid or no pair could be solved.

    Warns:
        ConvergenceWarning: If `max_evaluations` ran out, or failures stood in the way of a better likelihood.
    """
    inputs.check_labels(train, validation=validation)
    return _tune(LatentPairs(train, options), validation, start, max_evaluations)
