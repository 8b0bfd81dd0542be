"""The extended BIC over a grid of two penalties."""

import math
import numbers
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from ..api import inputs, models
from ..api.progress import progress_bar
from . import checks, indefinite
from .choice import NoChoice, SelectionWarning
from .criteria import edge_cost
from .pairs import JointPairs, LatentPairs, Pairs, PairSelection

RHOS, WEIGHTS = 12, 6
"""The default grid. Its steps are about a factor of 1.5 in rho, which moves the EBIC most."""
LEAST_RHO = 0.01
"""As a share of the largest, as in `rho_grid`."""


def _axis(given: Any, name: str, count: int, first: float, last: float) -> Float[np.ndarray, " count"]:
    """From the largest value down."""
    if given is None or isinstance(given, numbers.Integral):
        return np.geomspace(first, last, count if given is None else checks.whole_number(given, name, 1))
    values = np.asarray(inputs.as_array(given, name), float)
    if values.ndim != 1 or not values.size or not ((values >= 0) & np.isfinite(values)).all():
        raise ValueError(f"{name} must be a count, or a list of one or more finite numbers that are not negative.")
    return -np.sort(-values)


def _sample_counts(n_samples: Any, count: int) -> Float[np.ndarray, " K"]:
    checks.concrete(n_samples)
    counts = np.asarray(inputs.as_array(n_samples, "n_samples"), float)
    if counts.shape not in ((), (count,)) or not ((counts >= 2) & np.isfinite(counts)).all():
        raise ValueError(f"n_samples is the number of samples behind each covariance, at least 2, but got {n_samples}.")
    return np.broadcast_to(counts, count)


def _choose(
    pairs: Pairs, counts: np.ndarray, rhos: Any, weights: Any, gamma: float, progress: bool | None, **options: Any
) -> PairSelection:
    """With `rank` among the options, each rho has the one weight that gives it."""
    cost, repairs = edge_cost(counts.mean(), pairs.covs.shape[-1], gamma), list(map(indefinite.clipped, pairs.covs))
    scored = np.stack(
        [cov if repaired is None else repaired for cov, repaired in zip(pairs.covs, repairs, strict=True)]
    )
    grid = []
    for row, rho in enumerate(_axis(rhos, "rhos", RHOS, pairs.largest_rho, LEAST_RHO * pairs.largest_rho)):
        line = [None] if options else _axis(weights, f"{pairs.second}s", WEIGHTS, *pairs.weight_range(rho))
        # To and fro, so that each solve starts from a neighbour.
        grid += [(rho, weight) for weight in (line[::-1] if row % 2 else line)]

    tried, (scores, edges) = np.array(grid, float), np.full((2, len(grid)), np.nan)
    best, last = None, None
    for index, (rho, weight) in enumerate(progress_bar(grid, description="grid", show=progress)):
        solution: Any = pairs.solve(rho, weight, init=last, throw=False, **options)
        tried[index, 1] = solution.mu if options else weight
        if not solution.converged or (options and int(solution.rank) != options["rank"]):
            continue
        (edges[index], others), last = pairs.parameters(solution), solution
        fit = counts.sum() * float(pairs.likelihood(np.asarray(solution.precision), scored))
        scores[index] = cost * edges[index] + math.log(counts.mean()) * others - 2 * fit
        if best is None or scores[index] < scores[best[0]]:
            best = index, solution

    def first_failure() -> str:
        rho, weight = tried[np.isnan(scores)][0]
        return pairs.explain(rho, None if options else weight, **options)

    if best is None:
        raise NoChoice(f"No penalties can be chosen, because every point of the grid failed. {first_failure()}")
    index, solution = best
    notes = []
    if failures := np.isnan(scores).sum():
        notes.append(f"{failures} of {len(grid)} points failed and could not be chosen. {first_failure()}")
    if edges[index] == 0:
        notes.append("The chosen graph is empty: the criterion found no edge worth keeping.")
    elif np.nanmin(edges) < edges[index] == np.nanmax(edges) and tried[index, 0] == tried[:, 0].min() < tried[0, 0]:
        notes.append("The chosen graph is the densest of the grid, and a smaller rho may be better. Extend rhos.")
    if any(repaired is not None for repaired in repairs):
        notes.append(indefinite.account("A covariance is", "It is fitted as it is, but the EBIC scores each fit"))
    for note in notes:
        warnings.warn(note, SelectionWarning, stacklevel=3)
    return PairSelection(
        criterion="ebic",
        rhos=tried[:, 0],
        weights=tried[:, 1],
        index=index,
        solution=solution,
        scores=scores,
        edges=edges,
    )


def select_joint_ebic(
    covs: Any,
    n_samples: Any,
    coupling: str = "group",
    *,
    rhos: Any = None,
    strengths: Any = None,
    gamma: float = 0.5,
    progress: bool | None = None,
    **options: Any,
) -> PairSelection:
    """Choose rho and the strength of `solve_joint` by the least extended BIC over a grid.

    The score is that of `select_ebic`, summed over the graphs, with the mean sample size in the cost of an edge. An
    edge that is fused across graphs counts once. The shares are the sample sizes over their mean.

    Args:
        covs: K covariances of the same variables.
        n_samples: The samples behind each: one number, or K.
        coupling: `"group"`, `"fused"` for consecutive matrices, or `"fused-all"` for all pairs.
        rhos: The values of rho, or how many to try. The default is 12.
        strengths: The same for the strength. The default is 6.
        gamma: Zero gives the BIC, and more gives sparser graphs.
        progress: Whether to show a bar: `None` on a terminal or in a notebook.
        **options: `zeros`, `penalize_diagonal`, `tol`, `max_steps` and `compiled`, as in `solve_joint`.

    Raises:
        ValueError: If the input is invalid or every point fails.

    Warns:
        SelectionWarning: If a point failed, the choice is empty or the densest, or a covariance is indefinite.
    """
    counts = _sample_counts(n_samples, len(models.stacked(covs)[0]))
    return _choose(
        JointPairs(covs, coupling, counts / counts.mean(), options), counts, rhos, strengths, gamma, progress
    )


def select_latent_ebic(
    cov: Any,
    n_samples: float,
    *,
    rhos: Any = None,
    mus: Any = None,
    rank: int | None = None,
    gamma: float = 0.5,
    progress: bool | None = None,
    **options: Any,
) -> PairSelection:
    """Choose rho and mu of `solve_latent` by the least extended BIC over a grid.

    The score is that of `select_ebic` for the edges of the sparse part, plus `log n` for each of the
    `p r - r (r - 1) / 2` free numbers in a matrix of rank r.

    Args:
        cov: The covariance or correlation matrix of the samples.
        n_samples: The number n of samples behind `cov`.
        rhos: The values of rho, or how many to try. The default is 12.
        mus: The same for mu. The default is 6 for each rho, from `p` down to `sqrt(p)` times half of it.
        rank: In place of `mus`, the number of factors at every rho.
        gamma: Zero gives the BIC, and more gives a sparser graph.
        progress: Whether to show a bar: `None` on a terminal or in a notebook.
        **options: `zeros`, `penalize_diagonal`, `tol`, `max_steps` and `compiled`, as in `solve_latent`.

    Raises:
        ValueError: If the input is invalid or every point fails.

    Warns:
        SelectionWarning: If a point failed, the choice is empty or the densest, or `cov` is indefinite.
    """
    if rank is not None and mus is not None:
        raise ValueError("Give either mus or rank, not both.")
    if mus is not None and np.ndim(mus) and not np.all(mus):
        raise ValueError("mus must be positive.")
    fixed = {} if rank is None else {"rank": rank}
    return _choose(LatentPairs(cov, options), _sample_counts(n_samples, 1), rhos, mus, gamma, progress, **fixed)
