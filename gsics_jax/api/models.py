"""The entry points for several graphs at once, and for a graph with hidden factors."""

import dataclasses
from typing import Any

import numpy as np

from .._types import MaskLike, MatrixLike, Number, PenaltyLike, StackLike, VectorLike
from ..linalg import placement
from ..messages import terms, warn
from ..models.joint.penalty import Coupling
from ..models.joint.solver import TunedJoint
from ..models.latent.penalty import Trace
from ..models.latent.solver import TunedLatent
from ..solution import ConvergenceWarning, LatentSolution, Solution, Status
from . import dispatch, inputs, sharded
from .request import Options, Request, parse

MU_DESCENT = 0.5
"""What a search for a rank does to `mu` until it has found too many factors. A longer way spoils the warm start."""
MU_RESOLUTION = 1e-4
"""Two factors that enter within this share of `mu` count as entering together."""
LEAST_MU = 1e-4
"""As a share of the `mu` at which the first factor enters. By then the rank has all but reached its limit."""


def stacked(covs: Any, name: str = "covs") -> tuple[inputs.AnyArray, Any]:
    """The covariances as one array, and the first of them that is a data frame, or else the first array."""
    source = None
    if isinstance(covs, list | tuple):
        members = [inputs.as_array(cov, f"{name}[{k}]") for k, cov in enumerate(covs)]
        for k, (cov, member) in enumerate(zip(covs, members, strict=True)):
            if member.shape != members[0].shape:
                raise ValueError(f"{name}[{k}] has shape {member.shape}, but {name}[0] has {members[0].shape}.")
            if hasattr(cov, "columns"):
                source = cov if source is None else source
                if inputs.labels_of(cov, **{f"{name}[{k}]": cov}) != list(source.columns):
                    raise ValueError(f"{name}[{k}] has other columns than those before it, or another order.")
        source = members[0] if source is None and members else source
        covs = members
    covs = inputs.as_array(covs, name)
    if covs.ndim != 3 or covs.shape[1] != covs.shape[2] or not covs.size:
        raise ValueError(f"{name} must be K covariances of p x p, and not be empty, but its shape is {covs.shape}.")
    return inputs.cast(covs, inputs.working_dtype(covs)), covs if source is None else source


def joint_request(covs: Any, rho: Any, coupling: Coupling, shares: Any, options: Options) -> Request:
    if not isinstance(coupling, Coupling):
        raise TypeError(f"coupling must be gs.Group(strength) or gs.Fused(strength), but got {coupling!r}.")
    covs, rho, coupling, zeros, init = sharded.whole((covs, rho, coupling, options.zeros, options.init), "solve_joint")
    stack, source = stacked(covs)
    shares = inputs.cast(inputs.as_array(np.ones(len(stack)) if shares is None else shares, "shares"), stack.dtype)
    if shares.shape != (len(stack),):
        raise ValueError(
            f"shares has shape {shares.shape}, but must hold one weight for each of {len(stack)} covariances."
        )
    options = options.replace(zeros=zeros, init=init, solver=TunedJoint())
    return parse(stack, rho, options, model=coupling, shares=shares, source=source, strength=coupling.strength)


def latent_request(cov: Any, rho: Any, mu: Any, options: Options) -> Request:
    cov, rho, zeros, init = sharded.whole((cov, rho, options.zeros, options.init), "solve_latent")
    return parse(cov, rho, options.replace(zeros=zeros, init=init, solver=TunedLatent()), model=Trace(mu))


def solve_joint(
    covs: StackLike,
    rho: PenaltyLike,
    coupling: Coupling,
    *,
    shares: VectorLike | None = None,
    zeros: MaskLike | None = None,
    penalize_diagonal: bool | None = None,
    tol: Number | None = None,
    max_steps: Number | None = None,
    init: Solution | None = None,
    throw: bool | None = None,
    compiled: bool = False,
) -> Solution:
    """Fit K graphs together, and certify the answer.

    It maximises `sum(shares[k] * (log det X[k] - <covs[k], X[k]>)) - sum(rho * abs(X))` less the coupling, and works
    under `jit`, `vmap` and derivatives in `covs`, `rho`, the strength and `shares`.

    Args:
        covs: K covariances of the same p variables. They may be singular or indefinite.
        rho: As for `solve`, and the same for all K.
        coupling: `Group(strength)` for a common pattern, or `Fused(strength)` for equal values.
        shares: K positive weights, such as each sample size over their mean. The default is ones.
        zeros: As for `solve`, and the same for all K.
        penalize_diagonal: As for `solve`. It does not concern the strength.
        tol: The duality gap to reach. The default is K times that of `solve`.
        max_steps: The cap on the steps.
        init: An earlier joint solution of the same shape to start from.
        throw: As for `solve`.
        compiled: As for `solve`.

    Returns:
        A `Solution` whose matrices are K x p x p, with one `objective`, `gap` and `status` for the whole.
        Its zeros are exact, and its fused entries are exactly equal.

    Raises:
        ValueError: If the input is invalid or the problem has no solution.
        MemoryError: If the problem would not fit in memory.

    Warns:
        ConvergenceWarning: If the solver stopped before `tol`. The iterate and its gap are still valid.

    References:
        Danaher, Wang and Witten (2014), The joint graphical lasso for inverse covariance estimation across multiple
            classes, JRSS B 76.

    Examples:
        >>> cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
        >>> covs = [cov, (cov + np.eye(3)) / 2]
        >>> print(np.round(np.asarray(gs.solve_joint(covs, 0.1, gs.Group(0.1)).partial_correlation[:, 0, 1], float), 2))
        [0.39 0.17]
    """
    options = Options(
        zeros=zeros,
        penalize_diagonal=penalize_diagonal,
        tol=tol,
        max_steps=max_steps,
        init=init,
        throw=throw,
        compiled=compiled,
    )
    return dispatch.answer(joint_request(covs, rho, coupling, shares, options))


def run_latent(request: Request) -> Any:
    assert isinstance(request.call.model, Trace)
    return dataclasses.replace(dispatch.run(request), mu=request.call.model.mu)


def search_rank(request: Request, rank: Any) -> tuple[Request, LatentSolution]:
    """Bisect on `mu`, under which the rank as a rule only falls. Failing that, the highest rank below is taken."""
    call = request.call
    if inputs.is_traced((call, rank)) or placement.is_staging():
        raise TypeError("rank= needs concrete input. Solve once outside jit, grad and vmap, and pass its mu there.")
    if (
        isinstance(rank, bool)
        or np.ndim(rank)
        or np.asarray(rank).dtype.kind not in "iu"
        or not 0 <= rank < len(call.cov)
    ):
        raise ValueError(f"rank must be a whole number from 0 to {len(call.cov) - 1}, but got {rank!r}.")

    def solve_at(mu: float, guess: Any) -> tuple[Request, LatentSolution]:
        own = request.at(model=Trace(inputs.scalar(mu, "mu", call.cov.dtype)), guess=guess)
        return own, run_latent(own)

    cov = np.asarray(call.cov, float)
    # A definite dual is less than the largest eigenvalue below cov, so such a weight leaves no factor.
    high = np.abs(np.nan_to_num(cov, posinf=0, neginf=0)).sum(axis=0).max() or 1.0
    best = last = solve_at(high, call.settings.guess)
    if rank == 0 or int(last[1].status) >= Status.NO_SOLUTION:
        return best
    high = first = -np.linalg.eigvalsh(np.asarray(last[1].dual, float) - cov)[0]
    low = 0.0
    while high > max(LEAST_MU * first, (1 + MU_RESOLUTION) * low, 0):
        mu = np.sqrt(low * high) or MU_DESCENT * high
        last = solve_at(mu, call.settings.solver.guess_from(last[1]))
        reached = np.inf if int(last[1].status) >= Status.NO_SOLUTION else int(last[1].rank)
        if reached == rank:
            return last
        if reached < rank and reached > int(best[1].rank):
            best = last
        low, high = (low, mu) if reached < rank else (mu, high)
    return best


def solve_latent(
    cov: MatrixLike,
    rho: PenaltyLike,
    mu: Number | None = None,
    *,
    rank: int | None = None,
    zeros: MaskLike | None = None,
    penalize_diagonal: bool | None = None,
    tol: Number | None = None,
    max_steps: Number | None = None,
    init: LatentSolution | None = None,
    throw: bool | None = None,
    compiled: bool = False,
) -> LatentSolution:
    """Fit a graph with the hidden common factors taken out, and certify the answer.

    It maximises `log det(S - L) - <cov, S - L> - sum(rho * abs(S)) - mu * trace(L)` over positive semidefinite L, and
    at a given `mu` works under `jit`, `vmap` and derivatives in `cov`, `rho` and `mu`.

    Args:
        cov: As for `solve`. The trace depends on the units, so this is as a rule a correlation matrix.
        rho: As for `solve`. It applies to S.
        mu: The positive weight of the trace. A higher one leaves fewer factors.
        rank: In place of `mu`, the number of factors. A `mu` that gives it is searched for, on concrete input.
        zeros: As for `solve`. They are zeros of S.
        penalize_diagonal: As for `solve`.
        tol: As for `solve`.
        max_steps: The cap on the steps of each solve.
        init: An earlier `LatentSolution` of the same size to start from.
        throw: As for `solve`.
        compiled: As for `solve`.

    Returns:
        The solution with its certificate, its two parts, its exact `rank` and its `mu`.

    Raises:
        ValueError: If the input is invalid or the problem has no solution.
        MemoryError: If the problem would not fit in memory.

    Warns:
        ConvergenceWarning: If the solver stopped before `tol`, or no `mu` gives `rank`. The result then has the
            highest rank below it that was found.

    References:
        Chandrasekaran, Parrilo and Willsky (2012), doi:10.1214/11-AOS949.

    Examples:
        >>> cov = np.full((6, 6), 0.5) + 0.5 * np.eye(6)  # One factor, and no edges beside it.
        >>> solution = gs.solve_latent(cov, 0.2, 0.3)
        >>> print(solution.rank, solution.support.sum())
        1 6
    """
    if (mu is None) == (rank is None):
        raise ValueError("Give either mu, the weight of the trace, or rank, the number of hidden factors.")
    options = Options(
        zeros=zeros,
        penalize_diagonal=penalize_diagonal,
        tol=tol,
        max_steps=max_steps,
        init=init,
        throw=throw,
        compiled=compiled,
    )
    request = latent_request(cov, rho, 1.0 if mu is None else mu, options)
    request, solution = (request, run_latent(request)) if rank is None else search_rank(request, rank)
    solution = dispatch.report(request, solution)
    if rank is not None and (throw is None or throw) and int(solution.rank) != int(rank):
        warn(explain_rank(solution, rank), terms().convergence_warning or ConvergenceWarning)
    return request.deliver(solution)


def explain_rank(solution: LatentSolution, rank: int) -> str:
    rho = terms().rho
    return (
        f"No mu gives rank {rank} at this {rho}. The nearest below is rank {int(solution.rank)}, at "
        f"mu = {float(solution.mu):.6g}. A larger {rho} leaves more for the factors to explain."
    )
