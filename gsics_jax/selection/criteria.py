"""Three ways to choose rho: the extended BIC, cross-validation and stability."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .._types import GridLike, MaskLike, MatrixLike, Seed, TableLike, VectorLike
from ..api import inputs, memory, sharded
from ..api.request import Options
from ..messages import either, terms
from . import checks, indefinite, samples
from .choice import Choice, Part, Search, Selection, grid_of
from .family import WALK_OPTIONS, Points, RhoFamily
from .samples import Samples

FOLDS, SUBSAMPLES, THRESHOLD = 5, 20, 0.05


def select_ebic(
    cov: MatrixLike,
    n_samples: float,
    *,
    rhos: GridLike | None = None,
    gamma: float = 0.5,
    weights: MatrixLike | None = None,
    zeros: MaskLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Selection:
    """Choose the rho with the least extended BIC (Foygel and Drton, 2010), at the cost of one path.

    The score of a graph with E edges is `-2 n log_likelihood + E log n + 4 gamma E log p`. An indefinite `cov` is
    fitted as it is, but the likelihood is taken with its eigenvalues clipped from below, which bounds it.

    Args:
        cov: The covariance or correlation matrix of the samples.
        n_samples: The number n of samples behind `cov`. For pairwise correlations, the mean count over the pairs.
        rhos: The grid, in any order, or a number of penalties for `rho_grid`. The default is 30.
        gamma: Zero gives the BIC, and more gives a sparser graph.
        weights: A p x p matrix that makes the penalty `rho * weights`, as for `path`.
        zeros: A boolean p x p mask of known zeros.
        progress: Whether to show a bar: `None` on a terminal or in a notebook.
        **options: Those of `solve`, except `throw`.

    Returns:
        The chosen penalty with its solution, and the score of every point.

    Raises:
        ValueError: If the input is invalid or every point fails.

    Warns:
        SelectionWarning: If a point failed, the choice lies at an end of the grid, its graph is empty, or `cov`
            is indefinite.

    References:
        Foygel and Drton (2010), Extended Bayesian information criteria for Gaussian graphical models, NIPS.

    Examples:
        >>> cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
        >>> print(round(gs.select_ebic(cov, 60, rhos=[0.5, 0.3, 0.15, 0.01]).rho, 2))
        0.15
    """
    checks.concrete((n_samples, gamma))
    n_samples = checks.sample_count(n_samples)
    cov, weights, zeros = sharded.whole((cov, weights, zeros), "select_ebic")
    family = RhoFamily.of(cov, weights, Options.of("select_ebic", options, WALK_OPTIONS, zeros=zeros))
    search = Search(family, grid_of(family, rhos), progress)
    return search.report(search.selection("ebic", by_ebic(search, scored_for(search), n_samples, gamma)))


def scored_for(search: Search) -> Any:
    """The matrix, or the stack, on which the EBIC takes the likelihood."""
    covs = np.asarray(search.family.cov)
    each = covs.reshape(-1, *covs.shape[-2:])
    repairs = list(map(indefinite.clipped, each))
    if all(repaired is None for repaired in repairs):
        return search.family.cov
    what = either(python="cov is", command="The matrix is") if covs.ndim == 2 else "A covariance is"
    search.notes.append(indefinite.account(what, "It is fitted as it is, but the EBIC scores each fit"))
    return np.reshape(
        [cov if repaired is None else repaired for cov, repaired in zip(each, repairs, strict=True)], covs.shape
    )


def edge_cost(n_samples: float, size: int, gamma: float) -> float:
    gamma = float(inputs.scalar(gamma, "gamma", float))
    if not 0 <= gamma < math.inf:
        raise ValueError(f"gamma must be zero or more, as a rule at most 1, but got {gamma:g}.")
    return math.log(n_samples) + 4 * gamma * math.log(size)


def by_ebic(search: Search, scored: Any, n_samples: Any, gamma: float) -> Choice:
    """The extended BIC of Foygel and Drton (2010). For a stack, `n_samples` has a number for each matrix."""
    mean = float(np.mean(n_samples))
    cost = edge_cost(mean, search.family.size, gamma)

    def ebic(points: Points) -> np.ndarray:
        edges, others = search.family.parameters(points)
        fit = (points.log_likelihoods(scored) * n_samples).reshape(len(edges), -1).sum(axis=1)
        return cost * edges + math.log(mean) * others - 2 * fit

    return search.choose(ebic)


def from_table(
    data: Any, method: str, missing: str | None, standardize: bool, weights: Any, options: Options
) -> tuple[Samples, RhoFamily]:
    table = Samples.of(data, method, missing, standardize)
    dtype = inputs.working_dtype(inputs.as_array(np.ma.getdata(data) if np.ma.isMA(data) else data, "data"))
    memory.check_fits(table.values.shape[1], dtype, memory.LEAST_MATRICES)
    return table, RhoFamily.of(inputs.cast(table.whole(), dtype), weights, options, data)


def select_cv(
    data: TableLike,
    *,
    rhos: GridLike | None = None,
    folds: int | Iterable[tuple[VectorLike, VectorLike]] = FOLDS,
    seed: Seed = 0,
    standardize: bool = False,
    method: str = "pearson",
    missing: str | None = None,
    weights: MatrixLike | None = None,
    zeros: MaskLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Selection:
    """Choose the rho whose fits give held-out samples the highest log-likelihood. It costs `folds + 1` paths.

    This is the choice that predicts best, and its graph is as a rule denser than the true one. Held-out samples are
    scored about the mean of the training samples.

    Args:
        data: A table of samples by variables.
        rhos: The grid, in any order, or a number of penalties for `rho_grid` on all the data. The default is 30.
        folds: The number of shuffled folds, or pairs of training and test rows, such as those of a time series.
        seed: The seed of the shuffle.
        standardize: Fit correlation matrices. Each fold takes its units from its training samples.
        method: As for `data.correlation`, applied within each training set and each test set. All but `"pearson"`
            fit correlation matrices.
        missing: As for `data.correlation`.
        weights: A p x p matrix that makes the penalty `rho * weights`, as for `path`.
        zeros: A boolean p x p mask of known zeros.
        progress: Whether to show a bar: `None` on a terminal or in a notebook.
        **options: Those of `solve`, except `throw`.

    Returns:
        The chosen penalty with its solution, and the score of every point.

    Raises:
        ValueError: If the input is invalid or every point fails.

    Warns:
        SelectionWarning: If a point failed, the choice lies at an end of the grid, its graph is empty, or a fold
            has a constant column or an indefinite matrix.

    Examples:
        >>> table = np.random.default_rng(0).standard_normal((200, 5)).cumsum(axis=1)
        >>> gs.select_cv(table[:40], rhos=[1, 0.3, 0.03, 0.0]).rho
        0.03
    """
    table, family = from_table(
        data, method, missing, standardize, weights, Options.of("select_cv", options, WALK_OPTIONS, zeros=zeros)
    )
    splits = samples.folds(folds, len(table), seed)
    search = Search(family, grid_of(family, rhos), progress)
    selection = by_cv(search, table, splits)
    search.notes.extend(table.repairs.accounts("fold", table.names))
    return search.report(selection)


def held_out_scores(search: Search, folds: int, covariances: Callable[[int], tuple[Any, Any]]) -> Iterator[np.ndarray]:
    """For each fold's training and test covariance, the log-likelihood at every point, or NaN for a failure."""

    def part_of(fold: int) -> Part:
        train, test = covariances(fold)
        return train, lambda points: np.where(search.family.accepts(points), points.log_likelihoods(test), np.nan)

    return search.over_parts("fold", folds, part_of)


def by_cv(search: Search, table: Samples, splits: list[Any]) -> Selection:
    def covariances(fold: int) -> tuple[np.ndarray, np.ndarray]:
        train, test = map(table.only, splits[fold])
        return train.definite(train.part()), train.held_out(test)

    fold_scores = np.empty((len(splits), len(search.grid)))
    for fold, scores in enumerate(held_out_scores(search, len(splits), covariances)):
        search.require_a_choice()
        fold_scores[fold] = scores
    choice = search.choose(lambda points: -fold_scores[:, points.indices].mean(axis=0))
    return search.selection("cv", choice, scores=-choice.losses, fold_scores=fold_scores)


def select_stars(
    data: TableLike,
    *,
    rhos: GridLike | None = None,
    threshold: float = THRESHOLD,
    subsamples: int | Iterable[VectorLike] = SUBSAMPLES,
    subsample_size: int | None = None,
    seed: Seed = 0,
    standardize: bool = False,
    method: str = "pearson",
    missing: str | None = None,
    weights: MatrixLike | None = None,
    zeros: MaskLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Selection:
    """Choose the least rho down to which the graph is stable (Liu, Roeder and Wasserman, 2010).

    An edge found in a share f of the subsamples has the instability `2 f (1 - f)`. The score is its mean over the
    pairs that the penalty decides: known zeros and pairs of weight zero do not count. It costs `subsamples + 1` paths.

    Args:
        data: A table of n samples by p variables.
        rhos: The grid, in any order, or a number of penalties for `rho_grid` on all the data. The default is 30.
        threshold: The most instability allowed, at the choice and at every larger rho. R's huge doubles both the
            score and the threshold, so its 0.1 is this default.
        subsamples: The number of subsamples, or the rows of each.
        subsample_size: The rows to draw, without replacement: by default `10 sqrt(n)`, or `0.8 n` up to n = 144.
        seed: The seed of the draws.
        standardize: Fit the correlation matrix of each subsample and of all the data.
        method: As for `data.correlation`, applied within each subsample. All but `"pearson"` fit correlation matrices.
        missing: As for `data.correlation`.
        weights: A p x p matrix that makes the penalty `rho * weights`, as for `path`.
        zeros: A boolean p x p mask of known zeros.
        progress: Whether to show a bar: `None` on a terminal or in a notebook.
        **options: Those of `solve`, except `throw`.

    Returns:
        The chosen penalty with its solution, and the score of every point.

    Raises:
        ValueError: If the input is invalid or every point fails.

    Warns:
        SelectionWarning: If a point failed, none is stable, the choice lies at an end of the grid, its graph is
            empty, or a subsample has a constant column or an indefinite matrix.

    Examples:
        >>> table = np.random.default_rng(0).standard_normal((200, 5)).cumsum(axis=1)
        >>> gs.select_stars(table, rhos=[0.7, 0.5, 0.3, 0.01], standardize=True, threshold=0.1).rho
        0.3
    """
    table, family = from_table(
        data, method, missing, standardize, weights, Options.of("select_stars", options, WALK_OPTIONS, zeros=zeros)
    )
    draws = samples.subsamples(subsamples, subsample_size, len(table), seed)
    search = Search(family, grid_of(family, rhos), progress)
    selection = by_stars(search, table, draws, threshold)
    search.notes.extend(table.repairs.accounts("subsample", table.names))
    return search.report(selection)


def by_stars(search: Search, table: Samples, draws: list[np.ndarray], threshold: float) -> Selection:
    """The stability approach to regularisation selection, of Liu, Roeder and Wasserman (2010)."""
    if not 0 < threshold < 0.5:
        raise ValueError(f"threshold must lie between 0 and 0.5, the most instability there is, but got {threshold}.")
    family = search.family
    is_open, counter = _open_pairs(family), np.min_scalar_type(len(draws))
    tallies = math.ceil(len(search.grid) * counter.itemsize / (2 * family.dtype.itemsize))
    memory.check_fits(family.size, family.dtype, memory.LEAST_MATRICES + tallies)

    found = np.zeros((len(search.grid), is_open.sum()), counter)

    def edges_of(points: Points) -> np.ndarray:
        return np.packbits(np.asarray(points.solutions.precision)[:, is_open] != 0, axis=1)

    def part_of(draw: int) -> Part:
        return table.definite(table.only(draws[draw]).part()), edges_of

    for packed in search.over_parts("subsample", len(draws), part_of):
        search.require_a_choice()
        for counts, bits in zip(found, packed, strict=True):
            counts += np.unpackbits(bits, count=len(counts))
    shares = (counts / len(draws) for counts in found)
    scores = np.array([np.sum(2 * share * (1 - share)) / max(len(share), 1) for share in shares])

    # A dense graph is stable again, so a point counts as stable only if every larger rho is.
    rhos = search.grid
    first_unstable = np.max(rhos[~search.failed & (scores > threshold)], initial=-np.inf)
    choice = search.choose(lambda points: np.where(rhos > first_unstable, rhos, np.inf)[points.indices])
    selection = search.selection("stars", choice, scores=np.where(search.failed, np.nan, scores), threshold=threshold)
    if selection.rho <= first_unstable:
        least = scores[selection.index]
        search.notes.append(f"No {terms().rho} is stable: the instability at the largest is {least:.3g} > {threshold}.")
    return selection


def _open_pairs(family: RhoFamily) -> np.ndarray:
    """The upper triangle's mask of the pairs that rho can add or remove."""
    is_fixed = np.zeros((family.size, family.size), bool) if family.zeros is None else np.asarray(family.zeros)
    if family.weights is not None:
        weights = np.asarray(family.weights + family.weights.T)
        is_fixed = is_fixed | (weights == 0) | np.isinf(weights)
    return np.triu(~(is_fixed | is_fixed.T), 1)
