"""Certified, differentiable sparse inverse covariance selection in JAX."""

from importlib.metadata import version

from .solution import ConvergenceWarning, Solution, Status
from .solve import solve
from .solvers.tuned import Tuned
from .statistics import log_likelihood, sample_covariance

__version__ = version("gsics-jax")

__all__ = ["ConvergenceWarning", "Solution", "Status", "Tuned", "log_likelihood", "sample_covariance", "solve"]
