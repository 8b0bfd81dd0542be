"""Certified, differentiable sparse inverse covariance selection in JAX."""

from . import _moved, data, instances, learning
from .api.batch import solve_batch
from .api.blocks import Blocks
from .api.models import solve_joint, solve_latent
from .api.reweighted import solve_reweighted
from .api.single import find_blocks, solve
from .data.statistics import log_likelihood, sample_covariance
from .inference.bootstrapping import bootstrap
from .inference.case_dropping import Stability, stability
from .inference.centralities import Centrality, centrality
from .inference.comparison import Comparison, compare
from .inference.desparsified import EdgeTests, edge_tests
from .inference.resampled import Bootstrap
from .linalg.platform import accelerator_branch
from .models.joint.fused import Fused
from .models.joint.group import Group
from .selection import (
    PairSelection,
    Selection,
    SelectionWarning,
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
from .solvers.newton import Tuned
from .solvers.paper.ans import ANS
from .solvers.paper.aspg import ASPG
from .wide.choosing import select_sparse_ebic
from .wide.solving import SparseSolution, solve_sparse

__version__ = "0.1.0"

__all__ = [
    "ANS",
    "ASPG",
    "Blocks",
    "Bootstrap",
    "Centrality",
    "Comparison",
    "ConvergenceWarning",
    "EdgeTests",
    "Fused",
    "Group",
    "LatentSolution",
    "PairSelection",
    "Selection",
    "SelectionWarning",
    "Solution",
    "SparseSolution",
    "Stability",
    "Status",
    "Tuned",
    "accelerator_branch",
    "bootstrap",
    "centrality",
    "compare",
    "data",
    "edge_tests",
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
    "select_sparse_ebic",
    "select_stars",
    "solve",
    "solve_batch",
    "solve_joint",
    "solve_latent",
    "solve_reweighted",
    "solve_sparse",
    "stability",
    "walk_path",
]

_moved.keep_former_paths()
