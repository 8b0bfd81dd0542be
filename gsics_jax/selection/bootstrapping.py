"""The bootstrap: the whole estimate again, on rows drawn with replacement."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from ..data import tables
from ..solution import Solution
from ..solving import inputs
from ..solving.progress import progress_bar
from ..solving.single import solve
from . import checks, criteria, samples, scanned
from .choice import NoChoice, Search, Selection, SelectionWarning, grid_of
from .family import Family
from .resampled import Bootstrap
from .samples import Samples
from .scanned import Estimate

_PATHS = {"ebic": 1, "cv": criteria.FOLDS + 1, "stars": criteria.SUBSAMPLES + 1}
_REMEDY = "A larger rho helps if their matrices are indefinite or singular. Otherwise raise max_steps."


def bootstrap(
    table: Any,
    rho: Any = None,
    resamples: int = 1000,
    seed: Any = 0,
    method: str = "pearson",
    *,
    missing: str | None = None,
    standardize: bool = True,
    select: str = "ebic",
    rhos: Any = None,
    gamma: float = 0.5,
    weights: Any = None,
    zeros: Any = None,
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
        missing: As for `data.correlation`. With gaps, the EBIC counts the mean number of rows that a pair shares.
        standardize: With `False` and Pearson's method, fit covariances and not correlations.
        select: `"ebic"`, `"cv"` or `"stars"`. The last two have the defaults of `select_cv` and `select_stars`.
        rhos: The number of penalties in each resample's `rho_grid`, 30 by default, or one grid for all.
        gamma: The EBIC's parameter.
        weights: A p x p matrix that makes the penalty `rho * weights`, as for `path`.
        zeros: A boolean p x p mask of known zeros.
        progress: Whether to show a bar: `None` on a terminal or in a notebook.
        **options: Those of `solve`, except `throw`.

    Raises:
        ValueError: If the input is invalid, or the estimate fails on all the data or in every resample.

    Warns:
        SelectionWarning: If the choice on all the data is doubtful, or resamples failed or needed repair.
    """
    resamples = checks.whole_number(resamples, "resamples", 1)
    if not isinstance(select, str) or select not in _PATHS:
        raise ValueError(f"select must be 'ebic', 'cv' or 'stars', but got {select!r}.")
    if rho is not None and (rhos is not None or select != "ebic"):
        raise ValueError("rhos and select guide the choice of rho, so they do not go with a given rho.")
    if rho is not None and np.ndim(rho):
        if weights is not None or np.ndim(rho) != 2:
            raise ValueError("rho must be a number, or a p x p matrix without weights. For a grid, pass rhos=.")
        rho, weights = 1.0, rho
    whole, family = criteria.from_table(table, method, missing, standardize, weights, options | {"zeros": zeros})
    if rho is None:
        recipe = _Recipe(select, rhos, gamma)
        search = Search(family, rhos, progress)
        scored = criteria.scored_for(search) if select == "ebic" else None
        selection = search.warn(recipe.choose(search, whole, np.arange(len(whole)), scored, seed))
        rho, solution = selection.rho, selection.solution
    else:
        rho = float(inputs.scalar(rho, "rho", float))
        recipe, solution = _Recipe(select, [rho], gamma), _at_given_rho(family, rho)

    solves = resamples * len(grid_of(family, recipe.rhos)) * _PATHS[select]
    # In float32, small penalties would fail now and then, and that would bias the choice.
    with jax.enable_x64(True):
        family = Family.of(np.asarray(family.cov, float), weights, options | {"zeros": zeros}).expecting(solves)
        estimates = recipe.estimates(whole, family, resamples, np.random.default_rng(seed))
        shown = progress_bar(estimates, description="resamples", total=resamples, show=progress)
        result = _gathered(shown, solution, rho)
    messages = list(whole.repairs.accounts("resample", whole.names))
    if result.failures:
        messages.append(f"{result.failures:,} of {resamples:,} resamples did not converge, and are left out. {_REMEDY}")
    for message in messages:
        warnings.warn(message, SelectionWarning, stacklevel=2)
    return result


def _at_given_rho(family: Family, rho: float) -> Solution:
    cov = family.cov if family.labels is None else tables.Labelled(np.asarray(family.cov), family.labels)
    return solve(cov, family.penalty(family.dtype.type(rho)), zeros=family.zeros, init=family.init, **family.options)


class _Recipe(NamedTuple):
    """How rho is chosen. A given rho is a grid of one point."""

    select: str
    rhos: Any
    gamma: float

    def choose(self, search: Search, part: Samples, origins: np.ndarray, scored: Any, seed: Any) -> Selection:
        if self.select == "ebic":
            return criteria.by_ebic(search, scored, tables.sample_count(part.values), self.gamma)
        if self.select == "stars":
            draws = samples.subsamples(criteria.SUBSAMPLES, None, len(part), seed)
            return criteria.by_stars(search, part, draws, criteria.THRESHOLD)
        # The copies of a row share a fold, or the test rows would be in the training set.
        distinct = np.unique(origins)
        if len(distinct) < criteria.FOLDS * samples.FEWEST_TO_RANK and len(distinct) < len(origins):
            raise NoChoice
        folds = samples.folds(criteria.FOLDS, len(distinct), seed)
        splits = [tuple(np.flatnonzero(np.isin(origins, distinct[rows])) for rows in fold) for fold in folds]
        return criteria.by_cv(search, part, splits)

    def estimates(
        self, whole: Samples, family: Family, count: int, generator: np.random.Generator
    ) -> Iterator[Estimate | None]:
        """None for a resample that failed."""
        is_chosen = self.select == "ebic" and not (np.ndim(self.rhos) and len(self.rhos) == 1)

        def draw() -> tuple[np.ndarray, Samples, Family, Any]:
            rows = generator.integers(len(whole), size=len(whole))
            part = whole.only(rows)
            own = family.with_cov(part.part())
            return rows, part, own, part.definite(own.cov) if is_chosen else own.cov

        def task(part: Samples, own: Family, scored: Any) -> scanned.Task:
            n_samples = max(tables.sample_count(part.values), 1)
            cost = criteria.edge_cost(n_samples, own.size, self.gamma)
            return scanned.Task.of(own.cov, scored, grid_of(own, self.rhos), n_samples, cost)

        draws = (draw() for _ in range(count))
        if self.select == "ebic" and scanned.pays(family):
            yield from scanned.least_ebics(family, (task(part, own, scored) for _, part, own, scored in draws))
            return
        for rows, part, own, scored in draws:
            try:
                selection = self.choose(Search(own, self.rhos, False), part, rows, scored, generator)
            except NoChoice:
                yield None
            else:
                yield selection.rho, np.asarray(selection.solution.precision)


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
        raise NoChoice(f"None of the {failures:,} resamples gave a converged estimate. {_REMEDY}")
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
