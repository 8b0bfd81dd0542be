"""Certified, differentiable sparse inverse covariance selection in JAX."""

from importlib.metadata import version

from .selection import Selection, SelectionWarning, path, refit, rho_grid, select_cv, select_ebic, select_stars
from .solution import ConvergenceWarning, Solution, Status
from .solve import solve
from .solvers.tuned import Tuned
from .statistics import log_likelihood, sample_covariance

__version__ = version("gsics-jax")

__all__ = [
    "ConvergenceWarning",
    "Selection",
    "SelectionWarning",
    "Solution",
    "Status",
    "Tuned",
    "log_likelihood",
    "path",
    "refit",
    "rho_grid",
    "sample_covariance",
    "select_cv",
    "select_ebic",
    "select_stars",
    "solve",
]
