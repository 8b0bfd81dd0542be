"""The solve and its derivative for PyTorch tensors. Needs the `torch` extra."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import learning
from .api import single
from .api.request import Options
from .linalg import placement
from .messages import extra, using, warn
from .solution import ConvergenceWarning
from .solvers.newton import Tuned

with extra("torch"):
    import torch
    from torch import Tensor

__all__ = ["GraphicalLassoLayer", "Solution", "solve"]

FORMAT_VERSION = 1
"""Of the layer's `state_dict`."""
EXACT_UP_TO_SIZE = 16
"""A float64 solve so small costs little more with all its digits, which `gradcheck`'s differences need."""
_MASKS = ("zeros", "signs")
_STATIC = ("penalize_diagonal", "bounds", "solver", "tol", "max_steps")


class Solution(NamedTuple):
    """The fields of `gs.Solution` as tensors, with the batch's leading axes. The first three carry gradients.

    Attributes:
        precision: The matrix X. It is NaN for invalid input, and where there is no solution.
        covariance: Its inverse.
        objective: The maximised objective.
        gap: A bound on the objective's distance from the optimum.
        status: A `gs.Status`, as an integer.
        steps: The steps taken.
        near_optimum: Whether a member is good enough to train on. Index with it to leave the others out of a loss.

    Examples:
        >>> import torch
        >>> from gsics_jax import torch as gt
        >>> gt.solve(torch.stack([torch.eye(2), -torch.eye(2)]), 0.1, throw=False).near_optimum
        tensor([ True, False])
    """

    precision: Tensor
    covariance: Tensor
    objective: Tensor
    gap: Tensor
    status: Tensor
    steps: Tensor
    near_optimum: Tensor

    @property
    def converged(self) -> Tensor:
        """Whether `gap <= tol`."""
        return self.status == 0

    @property
    def partial_correlation(self) -> Tensor:
        """With ones on the diagonal."""
        # A failed member passes straight through, or its NaN would reach the gradient although it is left out.
        has_failed = self.precision.isnan()
        precision = torch.where(has_failed, 1, self.precision)
        unit = precision.diagonal(dim1=-2, dim2=-1).rsqrt()
        partial = 2 * torch.diag_embed(torch.ones_like(unit)) - precision * unit[..., None] * unit[..., None, :]
        return torch.where(has_failed, self.precision, partial)


def _to_jax(tensor: Tensor) -> jax.Array:
    """It shares the memory, unless JAX lacks the tensor's device."""
    is_shared = tensor.device.type == "cuda" and jax.default_backend() == "gpu"
    return jnp.from_dlpack((tensor if is_shared else tensor.cpu()).detach().contiguous())


def _to_torch(arrays: Any, device: torch.device) -> tuple[Tensor, ...]:
    return tuple(torch.from_dlpack(array).to(device) for array in jax.block_until_ready(arrays))


@jax.jit(static_argnames=("options", "is_differentiated"))
def _forward(cov: Any, rho: Any, masks: dict[str, Any], options: tuple, is_differentiated: bool) -> Any:
    given, size = masks | dict(options), cov.shape[-1]
    is_exact = cov.dtype == jnp.float64 and size <= EXACT_UP_TO_SIZE and not {"tol", "solver", "bounds"} & set(given)
    given |= {"tol": 0.0} if is_exact else {}

    def member(cov: Any, rho: Any) -> Any:
        found = single.solve(cov, rho, throw=False, **given)
        status = jnp.where(is_exact & (found.gap <= Tuned.default_tol(cov.dtype) * size), 0, found.status)
        fixed = found.gap, status, found.steps, found.near_optimum
        return (found.precision, found.covariance, found.objective), fixed

    if not is_differentiated:
        return *jax.vmap(member)(cov, rho), None
    moving, pull_back, fixed = jax.vjp(jax.vmap(member), cov, rho, has_aux=True)
    return moving, fixed, pull_back


@jax.jit(static_argnames="shapes")
def _backward(pull_back: Any, given: list[Any], shapes: tuple[jax.ShapeDtypeStruct, ...]) -> list[jax.Array]:
    slopes = tuple(
        jnp.zeros_like(shape) if slope is None else slope for slope, shape in zip(given, shapes, strict=True)
    )
    # A member that the loss leaves out has no gradient. Its NaN would otherwise reach the shared parameters.
    is_used = functools.reduce(jnp.logical_or, [(slope != 0).reshape(len(slope), -1).any(axis=1) for slope in slopes])
    without_nan = jax.vmap(lambda used, slope: jnp.where(used | ~jnp.isnan(slope), slope, 0))
    return [without_nan(is_used, slope) for slope in pull_back(slopes)]


class _Differentiable(torch.autograd.Function):
    """A JAX function that returns a list, with derivatives of every order. Each evaluates the function again."""

    @staticmethod
    def forward(context: Any, function: Callable[..., list[jax.Array]], *tensors: Tensor) -> Any:
        context.function = function
        context.save_for_backward(*tensors)
        with jax.enable_x64(tensors[0].dtype == torch.float64):
            return _to_torch(function(*map(_to_jax, tensors)), tensors[0].device)

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> Any:
        function, count = context.function, len(context.saved_tensors)

        def pulled_back(*arrays: jax.Array) -> list[jax.Array]:
            return list(jax.vjp(function, *arrays[:count])[1](list(arrays[count:])))

        return None, *_Differentiable.apply(pulled_back, *context.saved_tensors, *slopes)  # type: ignore


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, cov: Tensor, rho: Tensor, masks: dict[str, Any], options: tuple, wanted: bool) -> Any:
        with jax.enable_x64(cov.dtype == torch.float64):
            moving, fixed, context.pull_back = _forward(_to_jax(cov), _to_jax(rho), masks, options, wanted)
        context.shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in moving)
        results = _to_torch((*moving, *fixed), cov.device)
        context.mark_non_differentiable(*results[len(moving) :])
        context.set_materialize_grads(False)
        # JAX may read their memory, so a change in place must be an error.
        context.save_for_backward(cov, rho, *results[:3])
        context.settings = masks, options
        return results

    @staticmethod
    def backward(context: Any, *slopes: Tensor | None) -> Any:
        cov, rho, *results = context.saved_tensors
        if all(slope is None for slope in slopes[:3]):
            return (None,) * 5
        if torch.is_grad_enabled():  # The gradient is to be differentiated in turn.
            settings, shapes = context.settings, context.shapes

            def gradient(cov: jax.Array, rho: jax.Array, *given: jax.Array) -> list[jax.Array]:
                return _backward(_forward(cov, rho, *settings, True)[2], list(given), shapes)

            filled = [
                torch.zeros_like(like) if slope is None else slope
                for like, slope in zip(results, slopes[:3], strict=True)
            ]
            return *_Differentiable.apply(gradient, cov, rho, *filled), None, None, None  # type: ignore
        with jax.enable_x64(cov.dtype == torch.float64):
            given = [None if slope is None else _to_jax(slope) for slope in slopes[:3]]
            return *_to_torch(_backward(context.pull_back, given, context.shapes), cov.device), None, None, None


def _as_numpy(value: Any) -> Any:
    return value.numpy(force=True) if isinstance(value, Tensor) else value


def _on_host(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return tuple(map(_on_host, value))
    if isinstance(value, Tensor) and value.requires_grad:
        raise TypeError("Gradients flow to cov and rho alone. Detach the other options.")
    return value.tolist() if isinstance(value, Tensor | np.ndarray) else value


def _working(cov: Any) -> Tensor:
    cov = torch.as_tensor(cov)
    if cov.ndim < 2 or cov.shape[-1] != cov.shape[-2] or not cov.numel() or cov.is_complex():
        raise ValueError(
            f"cov must be real, of shape (..., p, p) and not empty, but is {cov.dtype} {tuple(cov.shape)}."
        )
    return cov if cov.dtype == torch.float64 else cov.float()


def solve(cov: Tensor, rho: float | Tensor, *, throw: bool | None = None, **options: Any) -> Solution:
    """Solve for each covariance, with gradients in `cov` and `rho`. The first call for a shape compiles.

    A float64 `cov` is solved in float64, and any other in float32. A member that the loss does not use adds nothing
    to the gradient, even if it failed.

    Args:
        cov: Of shape `(..., p, p)`. The leading axes are a batch.
        rho: A matrix of shape `(..., p, p)`, or else a scalar for each member, of shape `(...)` or `(..., 1, 1)`. Its
            batch broadcasts with that of `cov`.
        throw: By default, one problem raises and warns as in `gs.solve`, and a batch warns of failed members. `True`
            treats the worst member as one problem, and `False` leaves everything to the `status`.
        **options: `zeros`, `signs`, `penalize_diagonal`, `bounds`, `solver`, `tol` and `max_steps`, as for `gs.solve`.
            The batch shares them.

    Returns:
        The solutions, on the device of `cov`.

    Raises:
        ValueError: If a shape does not fit, or as `throw` says.

    Examples:
        >>> import torch
        >>> from gsics_jax import torch as gt
        >>> rho = torch.tensor(0.2, requires_grad=True)
        >>> gt.solve(torch.tensor([[1, 0.6], [0.6, 1]]), rho).covariance[0, 1].backward()
        >>> round(rho.grad.item(), 3)
        -1.0
    """
    Options.of("gsics_jax.torch.solve", options, _MASKS + _STATIC)
    return _outside_compile(cov, rho, throw, options)


def _solve(cov: Tensor, rho: float | Tensor, throw: bool | None, options: dict[str, Any]) -> Solution:
    placement.refuse_after_fork()
    cov = _working(cov)
    rho, size = torch.as_tensor(rho, dtype=cov.dtype, device=cov.device), cov.shape[-1]
    rho = rho[..., 0, 0] if rho.shape[-2:] == (1, 1) and rho.ndim > cov.ndim - 2 and size > 1 else rho
    own = (size, size) if rho.shape[-2:] == (size, size) else ()
    try:
        batch = torch.broadcast_shapes(cov.shape[:-2], rho.shape[: rho.ndim - len(own)])
    except RuntimeError:
        raise ValueError(f"rho has shape {tuple(rho.shape)}, which does not fit cov's {tuple(cov.shape)}.") from None
    covs, rhos = cov.expand(*batch, size, size).reshape(-1, size, size), rho.expand((*batch, *own)).reshape(-1, *own)
    given = {name: value for name, value in options.items() if value is not None}
    masks = {name: np.asarray(_as_numpy(given.pop(name))) for name in _MASKS if name in given}
    static = tuple((name, _on_host(value)) for name, value in sorted(given.items()))
    is_differentiated = torch.is_grad_enabled() and (covs.requires_grad or rhos.requires_grad)
    found = Solution(*_Solve.apply(covs, rhos, masks, static, is_differentiated))  # type: ignore

    if throw is not False and len(failed := torch.nonzero(found.status)):
        if throw or not batch:  # The plain call words the cause.
            worst = found.status.argmax()
            with jax.enable_x64(cov.dtype == torch.float64), using(has_init=False):
                single.solve(covs[worst].numpy(force=True), rhos[worst].numpy(force=True), **masks, **dict(static))
        else:
            warn(f"{len(failed)} of {len(covs)} members did not converge. See their status.", ConvergenceWarning)
    return Solution(*(field.reshape((*batch, *field.shape[1:])) for field in found))


_outside_compile: Any = torch.compiler.disable(_solve)


class GraphicalLassoLayer(torch.nn.Module):
    """Maps covariances to a `Solution`, with a penalty that is learnt in log space.

    The `state_dict` holds the penalty, `zeros` and `penalize_diagonal`. The other options come from the layer that it
    is loaded into.

    Args:
        rho: The first penalty, as for `gs.learning.GraphicalLassoLayer`.
        throw: As for `solve`.
        **options: Those of that layer: `zeros`, `penalize_diagonal`, `bounds`, `solver`, `tol`, `max_steps`, `ridge`.

    Attributes:
        log_rho: The only parameter.

    Raises:
        ValueError: If `rho` cannot be learnt in log space, or a shape does not fit.

    Examples:
        >>> import torch
        >>> from gsics_jax import torch as gt
        >>> gt.GraphicalLassoLayer(0.7)(torch.tensor([[1, 0.6], [0.6, 1]])).precision.tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """

    is_unpenalized: Tensor
    zeros: Tensor
    penalize_diagonal: Tensor

    def __init__(self, rho: float | Tensor, *, throw: bool | None = None, **options: Any):
        super().__init__()
        dtype = rho.dtype if isinstance(rho, Tensor) and rho.is_floating_point() else torch.get_default_dtype()
        start = rho.double().numpy(force=True) if isinstance(rho, Tensor) else rho
        with jax.enable_x64(True):
            twin = learning.GraphicalLassoLayer(start, **{name: _on_host(value) for name, value in options.items()})
        self.log_rho = torch.nn.Parameter(torch.tensor(np.asarray(twin.log_rho), dtype=dtype))
        for name in ("is_unpenalized", "zeros", "penalize_diagonal"):
            self.register_buffer(name, torch.tensor(np.asarray(getattr(twin, name))))
        # The version is this buffer's length, so that another version fails to load.
        self.register_buffer("format_version", torch.ones(FORMAT_VERSION, dtype=torch.bool))
        self.ridge = twin.ridge
        self.options = {name: getattr(twin, name) for name in _STATIC[1:]} | {"throw": throw}

    @property
    def rho(self) -> Tensor:
        """The present penalty, in the shape that it was given in. A matrix has `inf` on the known zeros."""
        rho = self.log_rho.exp().masked_fill(self.is_unpenalized, 0)
        return rho.masked_fill(self.zeros, torch.inf) if rho.shape == self.zeros.shape else rho

    def forward(self, cov: Tensor) -> Solution:
        """Solve for covariances of shape `(..., p, p)`."""
        cov = _working(cov)
        for array in (self.log_rho, self.zeros):
            if array.shape not in ((), cov.shape[-2:]):
                raise ValueError(f"The layer is for {len(array)} variables, but cov has shape {tuple(cov.shape)}.")
        is_diagonal = torch.eye(cov.shape[-1], dtype=torch.bool, device=self.log_rho.device)
        is_free = self.is_unpenalized | (is_diagonal & ~self.penalize_diagonal)
        rho = torch.where(is_free, 0, self.log_rho.to(cov.dtype).exp()).masked_fill(self.zeros, torch.inf)
        return solve(cov, torch.where(is_diagonal, rho + self.ridge, rho), **self.options)
