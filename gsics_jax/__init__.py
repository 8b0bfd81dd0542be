"""Certified, differentiable sparse inverse covariance selection in JAX."""

from importlib.metadata import version

from . import instances, learning
from .screening.blocks import Blocks, find_blocks
from .screening.from_data import SparseSolution, solve_sparse
from .selection import Selection, SelectionWarning, path, refit, rho_grid, select_cv, select_ebic, select_stars
from .sharding import solve_batch
from .solution import ConvergenceWarning, Solution, Status
from .solve import solve
from .solvers.paper.ans import ANS
from .solvers.paper.aspg import ASPG
from .solvers.tuned import Tuned
from .statistics import log_likelihood, sample_covariance

__version__ = version("gsics-jax")

__all__ = [
    "ANS",
    "ASPG",
    "Blocks",
    "ConvergenceWarning",
    "Selection",
    "SelectionWarning",
    "Solution",
    "SparseSolution",
    "Status",
    "Tuned",
    "find_blocks",
    "instances",
    "learning",
    "log_likelihood",
    "path",
    "refit",
    "rho_grid",
    "sample_covariance",
    "select_cv",
    "select_ebic",
    "select_stars",
    "solve",
    "solve_batch",
    "solve_sparse",
]
