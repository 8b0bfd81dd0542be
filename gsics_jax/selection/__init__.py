"""Solutions along a grid of penalties, and the choice among them."""

from .choice import Selection, SelectionWarning
from .criteria import select_cv, select_ebic, select_stars
from .grid import rho_grid
from .pair_criteria import select_joint_ebic, select_latent_ebic
from .pairs import PairSelection
from .paths import path, refit, walk_path

__all__ = [
    "PairSelection",
    "Selection",
    "SelectionWarning",
    "path",
    "refit",
    "rho_grid",
    "select_cv",
    "select_ebic",
    "select_joint_ebic",
    "select_latent_ebic",
    "select_stars",
    "walk_path",
]
