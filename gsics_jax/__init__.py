"""Certified, differentiable sparse inverse covariance selection in JAX."""

from . import _moved, data, instances, learning
from .data.statistics import log_likelihood, sample_covariance
from .linalg.platform import accelerator_branch
from .penalties.fused import Fused
from .penalties.group import Group
from .scale.blocks import Blocks
from .scale.memory import TooLargeError
from .selection import (
    Bootstrap,
    PairSelection,
    Selection,
    SelectionWarning,
    bootstrap,
    path,
    refit,
    rho_grid,
    select_cv,
    select_ebic,
    select_joint_ebic,
    select_latent_ebic,
    select_stars,
    walk_path,
)
from .solution import ConvergenceWarning, LatentSolution, Solution, Status
from .solvers.paper.ans import ANS
from .solvers.paper.aspg import ASPG
from .solvers.tuned import Tuned
from .solving.batch import solve_batch
from .solving.models import solve_joint, solve_latent
from .solving.reweighted import solve_reweighted
from .solving.single import find_blocks, solve
from .solving.wide import SparseSolution, solve_sparse

__version__ = "0.1.0"

__all__ = [
    "ANS",
    "ASPG",
    "Blocks",
    "Bootstrap",
    "ConvergenceWarning",
    "Fused",
    "Group",
    "LatentSolution",
    "PairSelection",
    "Selection",
    "SelectionWarning",
    "Solution",
    "SparseSolution",
    "Status",
    "Tuned",
    "accelerator_branch",
    "bootstrap",
    "data",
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
    "select_joint_ebic",
    "select_latent_ebic",
    "select_stars",
    "solve",
    "solve_batch",
    "solve_joint",
    "solve_latent",
    "solve_reweighted",
    "solve_sparse",
    "walk_path",
]

_moved.keep_former_paths(globals() | {"TooLargeError": TooLargeError})
