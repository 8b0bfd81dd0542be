"""The one resampling loop: a whole estimate, the choice of rho included, repeated on drawn rows of a table."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from ..api import dispatch, inputs
from ..api.progress import progress_bar
from ..api.request import Options
from ..data import tables
from ..linalg import placement
from ..messages import terms, warn
from ..selection import criteria, samples
from ..selection.choice import NoChoice, Search, Selection, SelectionWarning, grid_of
from ..selection.family import WALK_OPTIONS, RhoFamily
from ..selection.samples import Samples
from ..solution import Solution

Rows = Int[np.ndarray, " rows"]

SHARE_SKIPPED = 0.93
"""Of the penalties that the reported estimate rules out at a resample's size. The margin spares most a second walk."""
_REMEDY = "A larger rho helps if their matrices are indefinite or singular. Otherwise raise {.max_steps}."


class Estimate(NamedTuple):
    rho: float
    precision: Float[np.ndarray, "p p"]

    @property
    def partial_correlation(self) -> Float[np.ndarray, "p p"]:
        """With a zero diagonal."""
        root = np.sqrt(np.diag(self.precision), dtype=float)
        partial = -self.precision / root / root[:, None]
        np.fill_diagonal(partial, 0)
        return partial


class Curve(NamedTuple):
    """The two parts of the EBIC along a grid."""

    misfits: Float[np.ndarray, " points"]
    """For each sample."""
    edges: Float[np.ndarray, " points"]


@dataclasses.dataclass
class Procedure:
    """How a graph is estimated from rows of one table."""

    whole: Samples
    family: RhoFamily
    """For the whole table, in its own dtype."""
    float64: RhoFamily
    """For the resamples. In float32, small penalties would fail now and then, and that would bias the choice."""
    rho: float | None
    select: str
    rhos: Any
    gamma: float
    progress: bool | None
    curve: Curve | None = None
    """Of the reported estimate, if the EBIC chose it."""

    @classmethod
    def of(
        cls,
        entry: str,
        table: Any,
        rho: Any,
        *,
        method: str,
        missing: str | None = None,
        standardize: bool = True,
        select: str = "ebic",
        rhos: Any = None,
        gamma: float = 0.5,
        weights: Any = None,
        progress: bool | None = None,
        **options: Any,
    ) -> Self:
        """From the arguments of `bootstrap`."""
        if not isinstance(select, str) or select not in ("ebic", "cv", "stars"):
            raise ValueError(f"select must be 'ebic', 'cv' or 'stars', but got {select!r}.")
        if rho is not None and (rhos is not None or select != "ebic"):
            raise ValueError("rhos and select guide the choice of rho, so they do not go with a given rho.")
        inputs.labels_of(table, rho=rho)
        if rho is not None and (given_rho := inputs.as_array(rho, "rho")).ndim:
            if weights is not None or given_rho.ndim != 2:
                raise ValueError("rho must be a number, or a p x p matrix without weights. For a grid, pass rhos=.")
            rho, weights = 1.0, rho
        given = Options.of(entry, options, WALK_OPTIONS)
        whole, family = criteria.from_table(table, method, missing, standardize, weights, given)
        with jax.enable_x64(True):
            float64 = RhoFamily.of(np.asarray(family.cov, float), weights, given, table)
        rho = None if rho is None else float(inputs.scalar(rho, "rho", float))
        return cls(whole, family, float64, rho, select, rhos if rho is None else [rho], gamma, progress)

    def fit(self, seed: Any, rows: Rows | None = None, where: str = "") -> tuple[float, Solution]:
        """The estimate that is reported, with its warnings. What its EBIC rules out speeds up the resamples."""
        table = self.whole if rows is None else self.whole.only(rows)
        family = self.family if rows is None else self.family.with_cov(table.whole())
        if self.rho is not None:
            return self.rho, dispatch.answer(family.request_at(self.rho))
        search = Search(family, grid_of(family, self.rhos), self.progress)
        scored = criteria.scored_for(search) if self.select == "ebic" else None
        selection = self._choose(search, table, scored, self._parts(np.arange(len(table)), seed))
        selection = search.report(selection, where)
        if self.select == "ebic":
            self.curve = self._curve(selection, table)
        return selection.rho, selection.solution

    def repeat(
        self,
        name: str,
        count: int,
        seed: Any,
        draw: Callable[[int, np.random.Generator], Sequence[Rows]],
        collect: Callable[[int, list[Estimate]], None],
    ) -> int:
        """Estimates each set of rows of each draw, hands them to `collect` in order, and counts the draws that fail."""
        generator, failures = np.random.default_rng(seed), 0
        draws = ([(rows, self._parts(rows, generator)) for rows in draw(index, generator)] for index in range(count))
        with jax.enable_x64(True):
            found = placement.ordered_map(
                lambda drawn: [self._estimate(*each) for each in drawn], draws, self.float64.walks_at_once
            )
            for index, each in enumerate(progress_bar(found, description=f"{name}s", total=count, show=self.progress)):
                estimates = [estimate for estimate in each if estimate is not None]
                if len(estimates) == len(each):
                    collect(index, estimates)
                else:
                    failures += 1
        remedy = _REMEDY.format(terms())
        if failures == count:
            raise NoChoice(f"None of the {count:,} {name}s gave a converged estimate. {remedy}")
        for message in self.whole.repairs.accounts(name, self.whole.names):
            warn(message, SelectionWarning)
        if failures:
            warn(f"{failures:,} of {count:,} {name}s did not converge, and are left out. {remedy}", SelectionWarning)
        return failures

    def _edge_cost(self, table: Samples) -> float:
        return criteria.edge_cost(_sample_count(table), table.values.shape[1], self.gamma)

    def _curve(self, selection: Selection, table: Samples) -> Curve:
        misfits = selection.scores - self._edge_cost(table) * selection.edges
        return Curve(misfits / _sample_count(table), selection.edges)

    def _ruled_out(self, curve: Curve, table: Samples) -> int:
        """How many points have a misfit that alone exceeds the least EBIC. It grows with rho, so none above can win."""
        misfits = _sample_count(table) * curve.misfits
        return int((misfits > np.fmin.reduce(misfits + self._edge_cost(table) * curve.edges)).sum())

    def _parts(self, origins: Rows, seed: Any) -> Any:
        """The criterion's folds or subsamples, for rows that are copies of `origins`. None if there are too few."""
        if self.select != "cv":
            return samples.subsamples(criteria.SUBSAMPLES, None, len(origins), seed) if self.select == "stars" else []
        # The copies of a row share a fold, or the test rows would be in the training set.
        distinct = np.unique(origins)
        if len(distinct) < criteria.FOLDS * samples.FEWEST_TO_RANK and len(distinct) < len(origins):
            return None
        folds = samples.folds(criteria.FOLDS, len(distinct), seed)
        return [tuple(np.flatnonzero(np.isin(origins, distinct[rows])) for rows in fold) for fold in folds]

    def _choose(self, search: Search, table: Samples, scored: Any, parts: Any) -> Selection:
        if parts is None:
            raise NoChoice
        if self.select == "ebic":
            return search.selection("ebic", criteria.by_ebic(search, scored, _sample_count(table), self.gamma))
        if self.select == "stars":
            return criteria.by_stars(search, table, parts, criteria.THRESHOLD)
        return criteria.by_cv(search, table, parts)

    def _estimate(self, rows: Rows, parts: Any) -> Estimate | None:
        """A given rho is a grid of one point."""
        table = self.whole.only(rows)
        own = self.float64.with_cov(table.part())
        is_chosen = self.select == "ebic" and not (np.ndim(self.rhos) and len(self.rhos) == 1)
        scored = table.definite(own.cov) if is_chosen else own.cov
        grid = -np.sort(-np.asarray(grid_of(own, self.rhos)))
        # On a clipped matrix the misfit need not be monotone.
        skipped = int(SHARE_SKIPPED * self._ruled_out(self.curve, table)) if self.curve and scored is own.cov else 0
        for start in (skipped, 0) if skipped else (0,):
            with contextlib.suppress(NoChoice):
                selection = self._choose(Search(own, grid[start:], False), table, scored, parts)
                if not start or self._ruled_out(self._curve(selection, table), table):
                    return Estimate(selection.rho, np.asarray(selection.solution.precision))
        return None


def _sample_count(table: Samples) -> float:
    count = len(table) if table.is_plain else tables.sample_count(table.values)
    return max(count * table.free_share, 1)
