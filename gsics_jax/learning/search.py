"""The two stages of tuning: one value for all entries, then each group's own under a guard."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..data.statistics import largest_useful_rho
from ..solution import Solution
from . import descent
from .descent import Ending, Evaluate, Evaluation, Vector
from .folds import Folds, Outcome, Stack
from .groups import Grouping

if TYPE_CHECKING:
    import optax

START_SHARE = 0.2
"""Of the largest useful rho."""
START_TRIES = 8
"""At a factor of three each, enough to cross the range of any usual grid."""


class Visit(NamedTuple):
    log_rho: Vector
    loss: float


def _largest_useful(train: Stack, grouping: Grouping) -> float:
    """The rho above which no fold has an edge. A penalised diagonal still responds there."""
    weights = np.where(grouping.is_tuned, grouping.weights, 0)
    largest = max(float(largest_useful_rho(cov, weights.astype(cov.dtype))) for cov in train)
    has_penalty = np.diag(weights) > 0
    if not largest and has_penalty.any():
        variances = np.abs(np.diagonal(train, axis1=1, axis2=2))
        largest = float((variances[:, has_penalty] / np.diag(weights)[has_penalty]).max())
    if not largest:
        raise ValueError("There is nothing to tune: train is zero on every penalised entry.")
    return largest


@dataclasses.dataclass
class Search:
    """Runs the descent, and keeps every visit and the best one."""

    folds: Folds
    grouping: Grouping
    optimizer: "optax.GradientTransformation | None"
    max_evaluations: int
    visits: list[Visit] = dataclasses.field(default_factory=list)
    best: int = -1
    best_outcome: Outcome | None = None
    lowest: float = np.inf
    last_failure: str | None = None

    @property
    def budget(self) -> int:
        return self.max_evaluations - len(self.visits)

    @property
    def solutions(self) -> list[Solution] | None:
        return None if self.best_outcome is None else self.best_outcome.solutions

    def _visit(self, log_rho: Vector, guard: float = 0.0) -> Outcome:
        with np.errstate(over="ignore", invalid="ignore"):
            outcome = self.folds.evaluate(self.grouping.spread(np.exp(log_rho)), self.solutions)
        self.last_failure = outcome.failure or self.last_failure
        # A failure's NaN is never lower.
        if outcome.loss + guard < self.lowest:
            self.best, self.best_outcome, self.lowest = len(self.visits), outcome, outcome.loss + guard
        self.visits.append(Visit(log_rho, outcome.loss))
        return outcome

    def _descend(self, evaluate: Evaluate, start: Evaluation, curvature: Vector) -> Ending:
        if self.optimizer is None:
            return descent.quasi_newton(evaluate, start, curvature, self.budget)
        return descent.follow(self.optimizer, evaluate, start, self.budget)

    def _common(self, position: Vector) -> Evaluation:
        outcome = self._visit(np.broadcast_to(position, self.grouping.count))
        return Evaluation(position, outcome.loss, np.array([outcome.slopes.sum()]))

    def tune_common_value(self, start: float | None) -> Ending:
        largest = _largest_useful(self.folds.train, self.grouping)
        rho = START_SHARE * largest if start is None else min(start, 0.9 * largest)
        # Solves fail below some rho and the loss is flat above another: look between the two.
        failed, flat = 0.0, np.inf
        for _ in range(min(START_TRIES, self.budget)):
            point = self._common(np.log([rho]))
            if not point.has_failed and not point.is_flat:
                return self._descend(self._common, point, np.ones(1))
            failed, flat = (rho, flat) if point.has_failed else (failed, rho)
            rho = max(3 * rho, START_SHARE * largest) if flat == np.inf else np.sqrt(failed * flat) or rho / 3
        if self.best_outcome is None:
            self.folds.raise_cause(self.grouping.spread(np.exp(self.visits[-1].log_rho)))
            raise ValueError(f"Every rho tried failed, up to {failed:.3g}: {self.last_failure}.")
        if failed:
            return Ending.BLOCKED
        if not self.budget:
            return Ending.EXHAUSTED
        raise ValueError(
            f"The loss has no gradient at any rho tried, down to {flat:.3g}. It must depend smoothly on the solution: "
            "support, steps, gap and dual carry no derivative, and bounds that bind everywhere fix the answer."
        )

    def tune_groups(self, spread: float) -> Ending:
        """Minimise the loss plus a ridge on each group's distance from the common value.

        The ridge is as stiff as a typical edge's pull divided by `spread`, so it needs no scale for the loss and no
        count of samples. A large group edge_slopes with all its edges and hardly feels it.
        """
        assert self.best_outcome is not None
        centre, slopes = self.visits[self.best].log_rho, self.best_outcome.slopes
        edge_slopes = np.triu(slopes) + np.tril(slopes, -1).T
        if not self.grouping.collect(slopes).any():
            return Ending.SETTLED
        stiffness = np.sqrt(np.mean(edge_slopes[edge_slopes != 0] ** 2)) / spread

        def evaluate(position: Vector) -> Evaluation:
            offset = position - centre
            guard = stiffness * (offset @ offset) / 2
            outcome = self._visit(position, guard)
            return Evaluation(
                position, outcome.loss + guard, self.grouping.collect(outcome.slopes) + stiffness * offset
            )

        edges = self.grouping.collect((edge_slopes != 0).astype(float))
        start = Evaluation(centre, self.lowest, self.grouping.collect(slopes))
        return self._descend(evaluate, start, np.maximum(edges, 1) + 1 / spread)
