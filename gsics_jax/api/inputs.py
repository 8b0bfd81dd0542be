"""From what users pass to arrays of one dtype. Faults of shape and type are raised here, for traced input too."""

import numbers
from typing import Any

import jax
import numpy as np

from ..linalg import placement
from ..linalg.basic import is_traced
from ..linalg.spectral import Bounds
from ..solution import Solution
from ..solvers.driver import Guess, Solver, Stop

TABLE_HINT = "If this is a table of samples by variables, pass its covariance: gs.sample_covariance(data)."
MOST_STEPS = np.iinfo(np.int32).max

AnyArray = Any
"""A JAX array or a NumPy one."""


def _with_codes(frame: Any) -> Any:
    """A pandas frame with codes from 1 for its ordered categories, unless those are numbers in their own order."""
    if not hasattr(frame, "isetitem"):
        return frame
    for place, dtype in enumerate(frame.dtypes):
        if getattr(dtype, "ordered", False) and not (
            dtype.categories.dtype.kind in "iuf" and dtype.categories.is_monotonic_increasing
        ):
            frame, codes = frame.copy(deep=False), frame.iloc[:, place].cat.codes
            frame.isetitem(place, (codes + 1.0).where(codes >= 0))
    return frame


def as_array(value: Any, name: str) -> AnyArray:
    if isinstance(value, jax.Array):
        array = value
    elif isinstance(value, list | tuple) and is_traced(value):
        array = jax.numpy.asarray(value)
    elif np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them in first.")
    else:
        try:
            value = _with_codes(value)
            array = np.asarray(getattr(value, "toarray", lambda: value)())
            if array.dtype == object and (find_missing := getattr(value, "isna", None)):
                array = np.where(find_missing(), np.nan, array)  # pandas' own NA has no float.
            if array.dtype.kind in "OUS" and value is not None:
                array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of numbers with rows of equal length: {error}") from None
    # JAX's own types, such as bfloat16, have no kind of NumPy's.
    if getattr(array.dtype, "kind", "V") not in "fiub" and not any(
        jax.numpy.issubdtype(array.dtype, kind) for kind in (np.floating, np.integer)
    ):
        raise ValueError(f"{name} must hold real numbers, but its type is {type(value).__name__} of {array.dtype}.")
    return array


def working_dtype(array: AnyArray) -> np.dtype:
    """The dtype that JAX gives the array, with integers read as floats and half precision raised to float32."""
    is_narrow = array.dtype.itemsize <= 4 and jax.numpy.issubdtype(array.dtype, np.floating)
    return np.dtype(np.float32) if is_narrow else np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def cast(array: AnyArray, dtype: Any) -> AnyArray:
    """A weakly typed scalar gets a firm type, so that it does not compile a second program."""
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    with np.errstate(over="ignore"):
        if placement.is_on_one_cpu(array):  # JAX would compile the cast.
            return placement.to_device(np.asarray(array).astype(dtype), placement.target_of(array))
        if isinstance(array, jax.Array):
            placement.refuse_after_fork()
        return array.astype(dtype)


def covariance(cov: Any) -> AnyArray:
    array = as_array(cov, "cov")
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        hint = {2: TABLE_HINT, 3: "For a batch, use jax.vmap or gs.solve_batch."}.get(array.ndim, "")
        raise ValueError(f"cov must be a square matrix, but its shape is {array.shape}. {hint}".strip())
    if not array.size:
        raise ValueError("cov is empty: it needs at least one variable.")
    return array


def _like_cov(array: AnyArray, name: str, size: int, alternative: str = "") -> AnyArray:
    if array.shape != (size, size):
        raise ValueError(f"{name} has shape {array.shape}, but must be {alternative}{size} x {size} like cov.")
    return array


def labels_of(source: Any, /, **others: Any) -> list[Any] | None:
    """The names of a data frame's variables.

    Arguments are read by position, so the same names in another order would pair the wrong entries. That is an error
    in any of the `others`: frames, series and solutions, or lists of them.
    """
    if not hasattr(source, "columns"):
        return None
    labels = list(source.columns)
    for name, given in others.items():
        for other in given if isinstance(given, list | tuple) else [given]:
            axes = (
                ["names"]
                if isinstance(other, Solution)
                else ["index", "columns"]
                if hasattr(other, "iloc")
                else ["columns"]
            )
            for axis in axes:
                found = [] if (listed := getattr(other, axis, None)) is None else list(listed)
                if found != labels and set(found) == set(labels):
                    raise ValueError(f"The {axis} of {name} lists the variables in another order than cov.columns.")
    return labels


def whole_number(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    return int(float(value))


def number_or_matrix(value: Any, name: str, size: int, dtype: np.dtype) -> AnyArray:
    array = cast(as_array(value, name), dtype)
    return _like_cov(array, name, size, "a scalar or ") if array.ndim else array


def penalty(rho: Any, penalize_diagonal: bool | None, size: int, dtype: np.dtype) -> AnyArray:
    array = number_or_matrix(rho, "rho", size, dtype)
    if array.ndim and penalize_diagonal is not None:
        raise ValueError("penalize_diagonal goes with a scalar rho. A matrix rho is used as given: set its diagonal.")
    return array


@placement.jit_unless_concrete
def _is_binary(array: AnyArray) -> Any:
    return (array == array.astype(bool).astype(array.dtype)).all()


def known_zeros(zeros: Any, size: int) -> AnyArray | None:
    if zeros is None:
        return None
    array = _like_cov(as_array(zeros, "zeros"), "zeros", size, "a boolean mask, ")
    if array.dtype != bool and not is_traced(array) and not _is_binary(array):
        raise ValueError("zeros must be a boolean mask, but it holds values other than 0 and 1.")
    return cast(array, bool)


def scalar(value: Any, name: str, dtype: Any) -> AnyArray:
    array = as_array(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, but its shape is {array.shape}.")
    return cast(array, dtype)


def bound_pair(bounds: Any) -> tuple[Any, Any]:
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be a pair (lower, upper), but got {bounds!r}.") from None
    return 0.0 if lower is None else lower, np.inf if upper is None else upper


def eigenvalue_bounds(bounds: Any, dtype: np.dtype) -> Bounds | None:
    if bounds is None:
        return None
    lower, upper = bound_pair(bounds)
    return Bounds(scalar(lower, "The lower bound", dtype), scalar(upper, "The upper bound", dtype))


def stop(tol: Any, max_steps: Any, dtype: np.dtype) -> Stop:
    if isinstance(max_steps, int | float | np.number):
        if max_steps != np.floor(float(max_steps)):
            raise ValueError(f"max_steps must be a whole number, but got {max_steps}.")
        max_steps = max(min(max_steps, MOST_STEPS), -MOST_STEPS)
    return Stop(scalar(tol, "tol", dtype), scalar(max_steps, "max_steps", np.int32))


def guess(init: Solution | None, solver: Solver, cov: AnyArray) -> Guess | None:
    if init is None:
        return None
    if not isinstance(init, solver.solution_type):
        raise TypeError(f"init must be an earlier {solver.solution_type.__name__}, but got {type(init).__name__}.")
    if init.precision.shape != cov.shape or init.dual.shape != cov.shape:
        raise ValueError(
            f"init has shape {init.precision.shape}, but must be {' x '.join(map(str, cov.shape))} like cov."
        )
    return jax.tree.map(lambda matrix: cast(matrix, cov.dtype), solver.guess_from(init))
