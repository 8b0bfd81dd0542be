"""What the estimators share: scikit-learn's arguments in the solver's terms, and the fitted attributes."""

import dataclasses
import math
import warnings
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np
import sklearn.exceptions
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils import check_scalar
from sklearn.utils.validation import validate_data

from .. import solution
from ..api import memory
from ..selection import checks, samples
from ..selection.family import Family
from ..solution import Solution, Status

EPS = float(np.finfo(np.float64).eps)
STEPS_PER_ITERATION = 20
"""The steps that one unit of `max_iter` allows, where scikit-learn counts sweeps over the columns."""
EXACT_UP_TO_SIZE = 128
"""scikit-learn often lands on the exact answer of a small problem, so its final fit goes on to the rounding error."""
EXACT_TOL = 1e-18


class ConvergenceWarning(solution.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Caught by a filter for either library's warning."""


class NoSolutionError(ValueError, FloatingPointError):
    """Caught both as this library's failure and as scikit-learn's."""


def check_number(value: Any, name: str, **limits: Any) -> None:
    check_scalar(value, name, Real, **limits)
    if math.isnan(value):
        raise ValueError(f"{name} is NaN.")


def check_choice(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")


class BaseGraphicalLasso(EmpiricalCovariance):
    """`score`, `mahalanobis`, `error_norm` and `get_precision` are scikit-learn's own."""

    tol: float
    enet_tol: float
    max_iter: int
    mode: str
    verbose: bool | int
    eps: float
    weights: Any
    zeros: Any
    bounds: Any

    def _check_shared_parameters(self) -> None:
        check_number(self.tol, "tol", min_val=0, include_boundaries="neither")
        check_number(self.enet_tol, "enet_tol", min_val=0, include_boundaries="neither")
        check_number(self.eps, "eps", min_val=0)
        check_scalar(self.max_iter, "max_iter", Integral, min_val=0)
        check_scalar(self.verbose, "verbose", (Integral, np.bool_), min_val=0)
        check_choice(self.mode, "mode", ("cd", "lars"))
        check_choice(self.assume_centered, "assume_centered", (False, True))

    def _read(self, X: Any, *, is_covariance: bool = False, **options: Any) -> tuple[np.ndarray, Family]:
        """The table in float64 and its problems. Sets `location_`. Call it in float64."""
        labels = checks.labels_of(X, weights=self.weights, zeros=self.zeros, **({"X": X} if is_covariance else {}))
        table: Any = validate_data(self, X, dtype=np.float64, ensure_min_features=2, ensure_min_samples=2)  # type: ignore
        size = table.shape[1]
        memory.check_fits(size, np.float64, memory.LEAST_MATRICES)
        if is_covariance or self.assume_centered:
            moments = samples.Moments(np.zeros(size), np.ones(size))
        else:
            moments = samples.Moments.of(table, standardize=False)
        options |= {
            "zeros": self.zeros,
            "bounds": self.bounds,
            # scikit-learn's gap is linear in the error of the matrix and the certified one is quadratic, so the
            # same accuracy takes the square. Its default tol then aims for the default of `solve`.
            "tol": min(self.tol, size * min(self.tol, 1) ** 2 / 10),
            "max_steps": STEPS_PER_ITERATION * int(self.max_iter),
        }
        family = Family.of(table if is_covariance else moments.covariance(table), self.weights, options, labels)
        self.location_ = moments.mean
        return table, family

    def _is_good(self, result: Solution) -> Any:
        """The solver aims well below `tol`, and has failed only if it stops above it."""
        return (np.asarray(result.status) < Status.NO_SOLUTION) & (np.asarray(result.gap) <= self.tol)

    def _explain(self, family: Family, alpha: float, result: Solution) -> str:
        if int(result.status) == Status.MAX_STEPS:
            gap = float(result.gap)
            return f"The fit did not converge in max_iter={self.max_iter}: the gap is {gap:.3g}. Raise max_iter."
        message = family.explain(alpha, result)
        message = message.replace("penalize_diagonal=True with", "weights of one on the diagonal with")
        return (
            message.replace("diagonal of rho", "diagonal of rho * weights")
            .replace("a rho", "an alpha")
            .replace("rho", "alpha")
        )

    def _fit_at(self, family: Family, alpha: float) -> Solution:
        """Set the fitted attributes, and return the solution with NumPy leaves, which keep float64 anywhere."""
        if family.size <= EXACT_UP_TO_SIZE:
            family = dataclasses.replace(family, options=family.options | {"tol": EXACT_TOL})
        result = next(family.walk(np.array([alpha], float), with_covariance=True)).at(0)
        family.raise_if_invalid(alpha, result)
        if int(result.status) == Status.NO_SOLUTION:
            raise NoSolutionError(self._explain(family, alpha, result))
        if self._is_good(result):
            result = dataclasses.replace(result, status=np.array(Status.CONVERGED, np.int32))
        else:
            warnings.warn(self._explain(family, alpha, result), ConvergenceWarning, stacklevel=3)
        self.precision_, self.covariance_ = np.array(result.precision), np.array(result.covariance)
        self.partial_correlation_ = np.array(result.partial_correlation)
        self.gap_ = float(result.gap)
        # scikit-learn's cost has this constant in it.
        self.costs_ = [(2 * family.size * math.log(2 * math.pi) - float(result.objective), self.gap_)]
        self.n_iter_ = max(math.ceil(int(result.steps) / STEPS_PER_ITERATION), int(alpha > 0 and self.max_iter > 0))
        if self.verbose:
            print(f"[{type(self).__name__}] alpha={alpha:.4g}: {result}")
        return jax.tree.map(np.array, result)
