"""The bootstrap: the whole estimate again, on rows drawn with replacement."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import scipy.sparse

from .._types import GridLike, MaskLike, MatrixLike, PenaltyLike, Seed, TableLike
from ..api import dispatch, inputs
from ..api.progress import progress_bar
from ..api.request import Options
from ..data import tables
from ..linalg import placement
from ..messages import terms, warn
from ..selection import checks, criteria, samples
from ..selection.choice import NoChoice, Search, Selection, SelectionWarning, grid_of
from ..selection.family import WALK_OPTIONS, RhoFamily
from ..selection.samples import Samples
from ..solution import Solution
from .resampled import Bootstrap

Estimate = tuple[float, np.ndarray]
"""The chosen rho and its precision matrix."""

SHARE_SKIPPED = 0.93
"""Of the penalties that all the data rule out. The margin spares nearly every resample a second walk."""
_REMEDY = "A larger rho helps if their matrices are indefinite or singular. Otherwise raise {.max_steps}."


def bootstrap(
    table: TableLike,
    rho: PenaltyLike | None = None,
    resamples: int = 1000,
    seed: Seed = 0,
    method: str = "pearson",
    *,
    missing: str | None = None,
    standardize: bool = True,
    select: str = "ebic",
    rhos: GridLike | None = None,
    gamma: float = 0.5,
    weights: MatrixLike | None = None,
    zeros: MaskLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Bootstrap:
    """Estimate a graph, and again from each resample of the rows, to show how stable its edges are.

    Each resample has its own correlations and, unless `rho` is given, its own grid and choice of rho. The rows must be
    independent samples. The resamples are solved in float64, whatever JAX's setting.

    Args:
        table: A table of samples by variables.
        rho: The penalty, as for `solve`. With `None`, it is chosen.
        resamples: How many to draw, each with as many rows as the table.
        seed: The seed of the draws.
        method: As for `data.correlation`. Which columns are ordinal is decided once, on the whole table.
        missing: As for `data.correlation`. With `"pairwise"`, the EBIC counts the mean of the rows that pairs share.
        standardize: With `False` and Pearson's method, fit covariances and not correlations.
        select: `"ebic"`, `"cv"` or `"stars"`. The last two have the defaults of `select_cv` and `select_stars`.
        rhos: The number of penalties in each resample's `rho_grid`, 30 by default, or one grid for all.
        gamma: The EBIC's parameter.
        weights: A p x p matrix that makes the penalty `rho * weights`, as for `path`.
        zeros: A boolean p x p mask of known zeros.
        progress: Whether to show a bar: `None` on a terminal or in a notebook.
        **options: Those of `solve`, except `throw`.

    Returns:
        The estimate, with its edges in each resample.

    Raises:
        ValueError: If the input is invalid, or the estimate fails on all the data or in every resample.

    Warns:
        SelectionWarning: If the choice on all the data is doubtful, or resamples failed or needed repair.

    Examples:
        >>> table = np.random.default_rng(0).standard_normal((200, 5)).cumsum(axis=1)
        >>> print(np.round(np.asarray(gs.bootstrap(table, 0.3, resamples=50).inclusion[0, :2], float), 2))
        [1. 1.]
    """
    resamples = checks.whole_number(resamples, "resamples", 1)
    if not isinstance(select, str) or select not in ("ebic", "cv", "stars"):
        raise ValueError(f"select must be 'ebic', 'cv' or 'stars', but got {select!r}.")
    if rho is not None and (rhos is not None or select != "ebic"):
        raise ValueError("rhos and select guide the choice of rho, so they do not go with a given rho.")
    if rho is not None and (given_rho := inputs.as_array(rho, "rho")).ndim:
        if weights is not None or given_rho.ndim != 2:
            raise ValueError("rho must be a number, or a p x p matrix without weights. For a grid, pass rhos=.")
        rho, weights = 1.0, cast(MatrixLike, rho)
    given = Options.of("bootstrap", options, WALK_OPTIONS, zeros=zeros)
    whole, family = criteria.from_table(table, method, missing, standardize, weights, given)
    if rho is None:
        recipe = _Recipe(select, rhos, gamma)
        search = Search(family, grid_of(family, rhos), progress)
        scored = criteria.scored_for(search) if select == "ebic" else None
        selection = search.report(recipe.choose(search, whole, scored, recipe.parts(np.arange(len(whole)), seed)))
        rho, solution = selection.rho, selection.solution
        if select == "ebic":
            recipe = recipe._replace(skipped=int(SHARE_SKIPPED * recipe.ruled_out(selection, whole).sum()))
    else:
        rho = float(inputs.scalar(rho, "rho", float))
        recipe, solution = _Recipe(select, [rho], gamma), dispatch.answer(family.request_at(rho))

    # In float32, small penalties would fail now and then, and that would bias the choice.
    with jax.enable_x64(True):
        family = RhoFamily.of(np.asarray(family.cov, float), weights, given, table)
        estimates = recipe.estimates(whole, family, resamples, np.random.default_rng(seed))
        shown = progress_bar(estimates, description="resamples", total=resamples, show=progress)
        result = _gathered(shown, solution, rho)
    messages = list(whole.repairs.accounts("resample", whole.names))
    if result.failures:
        messages.append(
            f"{result.failures:,} of {resamples:,} resamples did not converge, and are left out. "
            + _REMEDY.format(terms())
        )
    for message in messages:
        warn(message, SelectionWarning)
    return result


def _sample_count(table: Samples) -> float:
    return len(table) if table.is_plain else max(tables.sample_count(table.values), 1)


class _Recipe(NamedTuple):
    """How rho is chosen. A given rho is a grid of one point."""

    select: str
    rhos: Any
    gamma: float
    skipped: int = 0
    """How many of the largest penalties a resample's EBIC is likely to rule out."""

    def ruled_out(self, selection: Selection, table: Samples) -> np.ndarray:
        """The points whose misfit alone exceeds the least EBIC. It grows with rho, so no larger rho can win either."""
        cost = criteria.edge_cost(_sample_count(table), table.values.shape[1], self.gamma)
        return selection.scores - cost * selection.edges > selection.scores[selection.index]

    def parts(self, origins: np.ndarray, seed: Any) -> Any:
        """The criterion's folds or subsamples, for rows that are copies of `origins`. None if there are too few."""
        if self.select != "cv":
            return samples.subsamples(criteria.SUBSAMPLES, None, len(origins), seed) if self.select == "stars" else []
        # The copies of a row share a fold, or the test rows would be in the training set.
        distinct = np.unique(origins)
        if len(distinct) < criteria.FOLDS * samples.FEWEST_TO_RANK and len(distinct) < len(origins):
            return None
        folds = samples.folds(criteria.FOLDS, len(distinct), seed)
        return [tuple(np.flatnonzero(np.isin(origins, distinct[rows])) for rows in fold) for fold in folds]

    def choose(self, search: Search, table: Samples, scored: Any, parts: Any) -> Selection:
        if parts is None:
            raise NoChoice
        if self.select == "ebic":
            return search.selection("ebic", criteria.by_ebic(search, scored, _sample_count(table), self.gamma))
        if self.select == "stars":
            return criteria.by_stars(search, table, parts, criteria.THRESHOLD)
        return criteria.by_cv(search, table, parts)

    def estimates(
        self, whole: Samples, family: RhoFamily, count: int, generator: np.random.Generator
    ) -> Iterator[Estimate | None]:
        """None for a resample that failed."""
        is_chosen = self.select == "ebic" and not (np.ndim(self.rhos) and len(self.rhos) == 1)

        def draw() -> tuple[np.ndarray, Any]:
            rows = generator.integers(len(whole), size=len(whole))
            return rows, self.parts(rows, generator)

        def estimate(drawn: tuple[np.ndarray, Any]) -> Estimate | None:
            table = whole.only(drawn[0])
            own = family.with_cov(table.part())
            scored = table.definite(own.cov) if is_chosen else own.cov
            grid = -np.sort(-np.asarray(grid_of(own, self.rhos)))
            # On a clipped matrix the misfit need not be monotone.
            for start in (self.skipped, 0) if self.skipped and scored is own.cov else (0,):
                with contextlib.suppress(NoChoice):
                    selection = self.choose(Search(own, grid[start:], False), table, scored, drawn[1])
                    if not start or self.ruled_out(selection, table).any():
                        return selection.rho, np.asarray(selection.solution.precision)
            return None

        return placement.ordered_map(estimate, (draw() for _ in range(count)), family.walks_at_once)


def _gathered(estimates: Any, solution: Solution, rho: float) -> Bootstrap:
    """Only the edges of each resample are kept."""
    size = len(solution.precision)
    is_upper, failures = ~np.tri(size, dtype=bool), 0
    rhos, strengths, pairs, values = [], [], [], []
    for estimate in estimates:
        if estimate is None:
            failures += 1
            continue
        root = np.sqrt(np.diag(estimate[1]), dtype=float)
        partial = -estimate[1] / root / root[:, None]
        np.fill_diagonal(partial, 0)
        upper = partial[is_upper]
        rhos.append(estimate[0])
        strengths.append(abs(partial).sum(axis=1))
        pairs.append(np.flatnonzero(upper))
        values.append(upper[pairs[-1]])
    if not rhos:
        raise NoChoice(f"None of the {failures:,} resamples gave a converged estimate. {_REMEDY.format(terms())}")
    starts = np.cumsum([0, *map(len, pairs)])
    shape = (len(rhos), size * (size - 1) // 2)
    draws = scipy.sparse.csr_array((np.concatenate(values), np.concatenate(pairs), starts), shape=shape)
    return Bootstrap(
        solution=solution,
        rho=rho,
        resamples=len(rhos) + failures,
        failures=failures,
        rhos=np.array(rhos),
        partial_correlations=draws.tocsc(),
        strengths=np.array(strengths),
    )
