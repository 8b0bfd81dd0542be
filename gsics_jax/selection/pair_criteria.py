"""The extended BIC over a grid of two penalties."""

import numbers
from typing import Any

import numpy as np
from jaxtyping import Float

from .._types import GridLike, MatrixLike, Number, StackLike, VectorLike
from ..api import inputs, models
from ..api.request import Options
from ..messages import warn
from ..models.joint.penalty import Coupling
from . import checks
from .choice import Search, SelectionWarning, denser, extend_grid
from .criteria import by_ebic, scored_for
from .pairs import PAIR_OPTIONS, JointPairs, LatentPairs, Pairs, PairSelection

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


def _choose(pairs: Pairs, counts: Any, rhos: Any, weights: Any, gamma: float, progress: bool | None) -> PairSelection:
    grid = []
    for row, rho in enumerate(_axis(rhos, "rhos", RHOS, pairs.largest_rho, LEAST_RHO * pairs.largest_rho)):
        line = _axis(weights, f"{pairs.second}s", WEIGHTS, *pairs.weight_range(rho))
        # To and fro, so that each solve starts from a neighbour.
        grid += [(rho, weight) for weight in (line[::-1] if row % 2 else line)]
    search = Search(pairs, grid, progress)
    index, solution, scores, edges = by_ebic(search, scored_for(search), counts, gamma)
    (rhos, weights), notes = search.grid.T, []
    if failures := search.failed.sum():
        notes.append(f"{failures} of {len(grid)} points failed and could not be chosen. {search.first_failure}")
    if edges[index] == 0:
        notes.append(f"The chosen graph is empty. {denser('ebic', has_others=False)}")
    elif np.nanmin(edges) < edges[index] == np.nanmax(edges) and rhos[index] == rhos.min() < rhos[0]:
        notes.append(f"The chosen graph is the densest of the grid, and a smaller rho may be better. {extend_grid()}")
    for note in notes + search.notes:
        warn(note, SelectionWarning)
    solution = pairs.request.deliver(solution)
    return PairSelection(
        criterion="ebic", rhos=rhos, weights=weights, index=index, solution=solution, scores=scores, edges=edges
    )


def select_joint_ebic(
    covs: StackLike,
    n_samples: Number | VectorLike,
    coupling: str | Coupling = "group",
    *,
    rhos: GridLike | None = None,
    strengths: GridLike | None = None,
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

    Returns:
        The chosen pair with its solution, and the score of every pair tried.

    Raises:
        ValueError: If the input is invalid or every point fails.

    Warns:
        SelectionWarning: If a point failed, the choice is empty or the densest, or a covariance is indefinite.

    Examples:
        >>> cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
        >>> covs = [cov, (cov + np.eye(3)) / 2]
        >>> gs.select_joint_ebic(covs, 60, rhos=[0.3, 0.1, 0.001], strengths=[0.01]).solution.precision.shape
        (2, 3, 3)
    """
    counts = _sample_counts(n_samples, len(models.stacked(covs)[0]))
    given = Options.of("select_joint_ebic", options, PAIR_OPTIONS)
    return _choose(
        JointPairs.of(covs, coupling, counts / counts.mean(), given), counts, rhos, strengths, gamma, progress
    )


def select_latent_ebic(
    cov: MatrixLike,
    n_samples: float,
    *,
    rhos: GridLike | None = None,
    mus: GridLike | None = None,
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

    Returns:
        The chosen pair with its solution, and the score of every pair tried.

    Raises:
        ValueError: If the input is invalid or every point fails.

    Warns:
        SelectionWarning: If a point failed, the choice is empty or the densest, or `cov` is indefinite.

    Examples:
        >>> cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
        >>> gs.select_latent_ebic(cov, 200, rhos=[0.3, 0.1], mus=[2.0]).rho
        0.1
    """
    if rank is not None and mus is not None:
        raise ValueError("Give either mus or rank, not both.")
    if mus is not None and (given := inputs.as_array(mus, "mus")).ndim and not given.all():
        raise ValueError("mus must be positive.")
    pairs = LatentPairs.of(cov, Options.of("select_latent_ebic", options, PAIR_OPTIONS), rank)
    return _choose(pairs, _sample_counts(n_samples, 1), rhos, mus if rank is None else 1, gamma, progress)
