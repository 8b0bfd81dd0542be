"""The entry points for several graphs at once, and for a graph with hidden factors."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from ..linalg import placement
from ..models.joint.penalty import Coupling
from ..models.joint.solver import TunedJoint
from ..models.latent.penalty import Trace
from ..models.latent.solver import LatentGuess, TunedLatent
from ..solution import ConvergenceWarning, LatentSolution, Solution, Status, with_names
from ..solvers.driver import Guess
from . import inputs, memory, program, sharded
from .program import Call
from .single import reported

MU_DESCENT = 0.5
"""What a search for a rank does to `mu` until it has found too many factors. A longer way spoils the warm start."""
MU_RESOLUTION = 1e-4
"""Two factors that enter within this share of `mu` count as entering together."""
LEAST_MU = 1e-4
"""As a share of the `mu` at which the first factor enters. By then the rank has all but reached its limit."""


def stacked(covs: Any, name: str = "covs", **others: Any) -> tuple[inputs.AnyArray, list[Any] | None]:
    """The covariances as one array, and the labels of those that are data frames."""
    labels = None
    if isinstance(covs, list | tuple):
        members = [inputs.as_array(cov, f"{name}[{k}]") for k, cov in enumerate(covs)]
        for k, (cov, member) in enumerate(zip(covs, members, strict=True)):
            if member.shape != members[0].shape:
                raise ValueError(f"{name}[{k}] has shape {member.shape}, but {name}[0] has {members[0].shape}.")
            if hasattr(cov, "columns"):
                inputs.check_labels(cov, **others)
                if (labels := labels or list(cov.columns)) != list(cov.columns):
                    raise ValueError(f"{name}[{k}] has other columns than those before it, or another order.")
        covs = members
    covs = inputs.as_array(covs, name)
    if covs.ndim != 3 or covs.shape[1] != covs.shape[2] or not covs.size:
        raise ValueError(f"{name} must be K covariances of p x p, and not be empty, but its shape is {covs.shape}.")
    return inputs.cast(covs, inputs.working_dtype(covs)), labels


def naming_groups(message: str, groups: Sequence[Any]) -> str:
    """A message of `solve_joint`, for a user who gave labels and no list of covariances."""
    return re.sub(r"covs\[(\d+)\]", lambda match: f"group {groups[int(match[1])]!r}", message)


def _warm(call: Call, init: Any, kind: type[Solution], *names: str) -> Guess | LatentGuess | None:
    if init is None:
        return None
    if not isinstance(init, kind):
        raise TypeError(f"init must be an earlier {kind.__name__}, but got {type(init).__name__}.")
    if init.dual.shape != call.cov.shape:
        raise ValueError(f"init has shape {init.dual.shape}, but this problem has {call.cov.shape}.")
    precision, dual, *low_rank = (inputs.cast(getattr(init, name), call.cov.dtype) for name in names)
    return LatentGuess(Guess(precision, dual), *low_rank) if low_rank else Guess(precision, dual)


def _with(call: Call, guess: Any, **changes: Any) -> Call:
    return dataclasses.replace(call, settings=call.settings._replace(guess=guess), **changes)


def solve_joint(
    covs: Any,
    rho: Any,
    coupling: Coupling,
    *,
    shares: Any = None,
    zeros: Any = None,
    penalize_diagonal: bool | None = None,
    tol: Any = None,
    max_steps: Any = None,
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
    """
    if not isinstance(coupling, Coupling):
        raise TypeError(f"coupling must be gs.Group(strength) or gs.Fused(strength), but got {coupling!r}.")
    given = sharded.whole((covs, rho, coupling, zeros, init), "solve_joint", stacklevel=2)
    covs, rho, coupling, zeros, init = given
    stack, labels = stacked(covs, rho=rho, zeros=zeros, strength=coupling.strength)
    (count, size, _), dtype = stack.shape, stack.dtype
    memory.check_fits(size, dtype, memory.MATRICES_PER_SOLVE * count)
    shares = inputs.cast(inputs.as_array(np.ones(count) if shares is None else shares, "shares"), dtype)
    if shares.shape != (count,):
        raise ValueError(f"shares has shape {shares.shape}, but must hold one weight for each of {count} covariances.")
    tol = TunedJoint.default_tol(dtype) * size * count if tol is None else tol
    options = {"zeros": zeros, "penalize_diagonal": penalize_diagonal, "max_steps": max_steps, "compiled": compiled}
    call = inputs.call(stack, rho, size, dtype, solver=TunedJoint(), tol=tol, **options)
    coupling = coupling.with_strength(inputs.number_or_matrix(coupling.strength, "strength", size, dtype))
    call = _with(call, _warm(call, init, Solution, "precision", "dual"), model=coupling, shares=shares)
    solution = reported(call, program.run(call), throw, labels, stacklevel=3)
    return with_names(placement.to_device(solution, (covs, rho)), labels)


def _at(call: Call, mu: Any, init: Any) -> tuple[Call, LatentSolution]:
    mu = inputs.scalar(mu, "mu", call.cov.dtype)
    call = _with(call, _warm(call, init, LatentSolution, "sparse", "dual", "low_rank"), model=Trace(mu))
    solution = cast(LatentSolution, program.run(call))
    return call, dataclasses.replace(solution, mu=mu)


def _search_rank(call: Call, rank: int, init: Any) -> tuple[Call, LatentSolution]:
    """Bisect on `mu`, under which the rank as a rule only falls. Failing that, the highest rank below is taken."""
    cov = np.asarray(call.cov, float)
    # A definite dual is less than the largest eigenvalue below cov, so such a weight leaves no factor.
    high = np.abs(np.nan_to_num(cov, posinf=0, neginf=0)).sum(axis=0).max() or 1.0
    best = last = _at(call, high, init)
    if rank == 0 or int(last[1].status) >= Status.NO_SOLUTION:
        return best
    high = first = -np.linalg.eigvalsh(np.asarray(last[1].dual, float) - cov)[0]
    low = 0.0
    while high > max(LEAST_MU * first, (1 + MU_RESOLUTION) * low, 0):
        mu = np.sqrt(low * high) or MU_DESCENT * high
        last = _at(call, mu, last[1])
        reached = np.inf if int(last[1].status) >= Status.NO_SOLUTION else int(last[1].rank)
        if reached == rank:
            return last
        if reached < rank and reached > int(best[1].rank):
            best = last
        low, high = (low, mu) if reached < rank else (mu, high)
    return best


def solve_latent(
    cov: Any,
    rho: Any,
    mu: Any = None,
    *,
    rank: int | None = None,
    zeros: Any = None,
    penalize_diagonal: bool | None = None,
    tol: Any = None,
    max_steps: Any = None,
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
    """
    if (mu is None) == (rank is None):
        raise ValueError("Give either mu, the weight of the trace, or rank, the number of hidden factors.")
    cov, rho, zeros, init = sharded.whole((cov, rho, zeros, init), "solve_latent", stacklevel=2)
    inputs.check_labels(cov, rho=rho, zeros=zeros)
    labels, matrix = getattr(cov, "columns", None), inputs.covariance(cov)
    size, dtype = len(matrix), inputs.working_dtype(matrix)
    memory.check_fits(size, dtype)
    options = {"zeros": zeros, "penalize_diagonal": penalize_diagonal, "max_steps": max_steps, "compiled": compiled}
    call = inputs.call(inputs.cast(matrix, dtype), rho, size, dtype, solver=TunedLatent(), tol=tol, **options)
    if rank is None:
        call, solution = _at(call, mu, init)
    elif inputs.is_traced((call, rank, init)) or placement.is_staging():
        raise TypeError("rank= needs concrete input. Solve once outside jit, grad and vmap, and pass its mu there.")
    elif isinstance(rank, bool) or np.ndim(rank) or np.asarray(rank).dtype.kind not in "iu" or not 0 <= rank < size:
        raise ValueError(f"rank must be a whole number from 0 to {size - 1}, but got {rank!r}.")
    else:
        call, solution = _search_rank(call, int(rank), init)
    solution = reported(call, solution, throw, None if labels is None else list(labels), stacklevel=3)
    if rank is not None and (throw is None or throw) and int(solution.rank) != int(rank):
        message = (
            f"No mu gives rank {rank} at this rho. The nearest below is rank {int(solution.rank)}, at "
            f"mu = {float(solution.mu):.6g}. A larger rho leaves more for the factors to explain."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return with_names(placement.to_device(solution, (cov, rho)), labels)
