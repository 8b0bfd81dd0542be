"""The stability of the centralities, by the case-dropping bootstrap."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from .._types import PenaltyLike, Seed, TableLike
from ..messages import BadInput
from ..selection import checks
from ..selection.samples import FEWEST_TO_RANK
from ..solution import Solution
from .centralities import Centrality, Nodes, centrality, measures_of
from .resampling import Estimate, Procedure

SHARES = np.linspace(0.05, 0.75, 10)
LEAST_CORRELATION, LEAST_PROBABILITY = 0.7, 0.95


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Stability:
    """How well each centrality keeps its pattern over the nodes when rows are left out. The arrays are NumPy's.

    Attributes:
        solution: The estimate from all the data.
        rho: Its penalty, given or chosen.
        centrality: Its centralities.
        resamples: The number drawn.
        failures: How many of them gave no converged estimate. They count in nothing below.
        shares: For each of the others, the share of the rows that it left out.
        correlations: By measure, the correlation of each resample's values with those of all the data. It is 0 where
            either is constant.

    Examples:
        >>> table = np.random.default_rng(0).standard_normal((200, 5)).cumsum(axis=1)
        >>> gs.stability(table, 0.1, resamples=20).correlations["strength"].shape
        (20,)
    """

    solution: Solution
    rho: float
    centrality: Centrality
    resamples: int
    failures: int
    shares: Float[np.ndarray, " kept"]
    correlations: dict[str, Float[np.ndarray, " kept"]]

    @property
    def names(self) -> list[Hashable]:
        """The variables' names, or 0, 1, 2 and so on."""
        return self.centrality.names

    @property
    def coefficients(self) -> dict[str, float]:
        """By measure, the largest share at which the correlation exceeds 0.7 in over 95% of the resamples, or 0."""

        def coefficient(correlations: np.ndarray) -> float:
            passes = correlations > LEAST_CORRELATION
            stable = [share for share in set(self.shares) if passes[self.shares == share].mean() > LEAST_PROBABILITY]
            return float(max(stable, default=0))

        return {name: coefficient(correlations) for name, correlations in self.correlations.items()}

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value:.2f}" for name, value in self.coefficients.items())
        return f"Stability({shown}, resamples={self.resamples}, failures={self.failures})"


def _direction(values: Nodes) -> Nodes:
    """Zero for a measure that is constant but for rounding."""
    centred = values - values.mean()
    return centred / np.linalg.norm(centred) if np.ptp(values) > 1e-12 * abs(values).max() else 0 * centred


def stability(
    table: TableLike,
    rho: PenaltyLike | None = None,
    resamples: int = 1000,
    seed: Seed = 0,
    method: str = "pearson",
    *,
    communities: Iterable[Hashable] | Mapping[Hashable, Hashable] | None = None,
    **options: Any,
) -> Stability:
    """Estimate the graph again with 5% to 75% of the rows left out, to show which centralities can be interpreted.

    The resamples take the ten shares in turn. A coefficient should be above 0.25, and better above 0.5.

    Args:
        table: A table of samples by variables.
        rho: The penalty, as for `solve`. With `None`, each resample chooses its own.
        resamples: How many to draw: at least 10.
        seed: The seed of the draws.
        method: As for `data.correlation`.
        communities: As for `centrality`.
        **options: The keywords of `bootstrap`, such as `missing`, `rhos`, `gamma` and `progress`.

    Returns:
        The correlations of the resamples, and each measure's stability coefficient.

    Raises:
        ValueError: If the input is invalid, or the estimate fails on all the data or in every resample.

    Warns:
        SelectionWarning: As for `bootstrap`.

    References:
        Epskamp, Borsboom and Fried (2018), Estimating psychological networks and their accuracy, Behavior Research
        Methods 50.

    Examples:
        >>> table = np.random.default_rng(0).standard_normal((2000, 5)).cumsum(axis=1)
        >>> gs.stability(table, 0.1, resamples=20).coefficients["strength"]
        0.75
    """
    resamples = checks.whole_number(resamples, "resamples", len(SHARES))
    procedure = Procedure.of("stability", table, rho, method=method, **options)
    count = len(procedure.whole)
    kept = np.round(count * (1 - SHARES)).astype(int)
    if kept.min() < FEWEST_TO_RANK:
        raise BadInput(f"The stability leaves out up to three quarters of the rows, and {count} are too few for that.")
    chosen, solution = procedure.fit(seed)
    nodes = centrality(solution, communities)
    full = {name: _direction(values) for name, values in measures_of(nodes).items()}
    shares, correlations = [], []

    def draw(index: int, generator: np.random.Generator) -> list[np.ndarray]:
        return [np.sort(generator.choice(count, kept[index % len(SHARES)], replace=False))]

    def collect(index: int, estimates: list[Estimate]) -> None:
        own = measures_of(dataclasses.replace(nodes, weights=sparse.csr_array(estimates[0].partial_correlation)))
        shares.append(SHARES[index % len(SHARES)])
        correlations.append([full[name] @ _direction(own[name]) for name in full])

    failures = procedure.repeat("resample", resamples, seed, draw, collect)
    return Stability(
        solution=solution,
        rho=chosen,
        centrality=nodes,
        resamples=resamples,
        failures=failures,
        shares=np.array(shares),
        correlations=dict(zip(full, np.transpose(correlations), strict=True)),
    )
