"""The solve behind `gsics fit`. The one part of the command that uses JAX."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._compat import setting
from ..api import memory
from ..api.models import solve_joint, solve_latent
from ..api.single import solve
from ..data.edges import Edges, edges_of, edges_of_each
from ..data.moments import Sampled
from ..data.tables import Labelled
from ..inference.bootstrapping import bootstrap
from ..inference.case_dropping import Stability, stability
from ..inference.desparsified import EdgeTests, edge_tests
from ..inference.resampled import Bootstrap, uncertainty_of
from ..linalg.placement import in_float64
from ..messages import BadInput, listing, terms, using
from ..selection import Selection, select_cv, select_ebic, select_stars
from ..selection.pair_criteria import select_joint_ebic, select_latent_ebic
from ..selection.pairs import PairSelection, coupling_of
from ..solution import Solution, Status
from ..wide.choosing import select_sparse_ebic
from ..wide.solving import SparseSolution, solve_sparse
from .errors import NoSolution, TooLarge, Unusable


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """The options that shape the estimate."""

    rho: float | None = None
    degree: float | None = None
    select: str = "ebic"
    grid: int | None = None
    gamma: float = 0.5
    correlation: str = "pearson"
    transform: str | None = None
    pseudocount: float | None = None
    missing: str | None = None
    standardize: bool = True
    bootstrap: int | None = None
    stability: int | None = None
    p_values: bool = False
    adjust: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    group: float | str | None = None
    """The strength, or "ebic". So is `fuse`."""
    fuse: float | str | None = None
    pairs: str = "consecutive"
    latent: int | None = None
    seed: int = 0
    penalize_diagonal: bool = False
    tol: float | None = None
    max_steps: int | None = None

    @property
    def for_solves(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("penalize_diagonal", "tol", "max_steps")}

    @property
    def for_tables(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("missing", "standardize", "seed")}
        return self.for_solves | own | {"method": self.correlation}

    @property
    def for_resamples(self) -> dict[str, Any]:
        choice = {"select": self.select, "rhos": self.grid, "gamma": self.gamma}
        return self.for_tables | (choice if self.rho is None else {})

    @property
    def coupling(self) -> str:
        return "group" if self.fuse is None else "fused-all" if self.pairs == "all" else "fused"


@dataclasses.dataclass(frozen=True)
class Fit:
    names: list[str]
    rho: float
    solution: Solution | SparseSolution
    selection: Selection | PairSelection | None
    bootstrap: Bootstrap | None = None
    groups: list[str] | None = None
    strength: float | None = None
    stability: Stability | None = None
    tests: EdgeTests | None = None

    @property
    def precision(self) -> Any:
        """A matrix, a stack of them, or a sparse array."""
        if isinstance(self.solution, SparseSolution):
            return self.solution.precision
        # Adding zero turns -0.0 into 0.0.
        return np.asarray(self.solution.graph_precision) + 0.0

    @functools.cached_property
    def graphs(self) -> dict[Any, Edges]:
        """The edges of each group, or of the one graph under `None`."""
        if self.groups is None:
            return {None: edges_of(self.precision, self.names)}
        return edges_of_each(self.precision, self.names, self.groups)

    @property
    def uncertainty(self) -> dict[str, Float[np.ndarray, " edges"]]:
        columns = {} if self.bootstrap is None else uncertainty_of(self.bootstrap, self.graphs[None])
        if self.tests is not None:
            pairs = self.graphs[None].first, self.graphs[None].second
            columns |= {"p_value": self.tests.p_values[pairs], "q_value": self.tests.q_values[pairs]}
        return columns

    @property
    def status(self) -> Status:
        return Status(int(self.solution.status))


def check_width(width: int, flags: Sequence[str] = ()) -> None:
    """`flags` are the options without which the table would need no dense matrix."""
    if not memory.fits(width, np.float64, memory.LEAST_MATRICES):
        advice = f" Or leave out {listing(flags)}: the rest is solved straight from the table." if flags else ""
        raise memory.TooLargeError(memory.shortage(width, np.float64, memory.LEAST_MATRICES) + advice)


def use_compilation_cache() -> None:
    """JAX's own settings win. Without a folder to write in, the command is only slower to start."""
    if setting("jax_compilation_cache_dir") is not None or not setting("jax_enable_compilation_cache"):
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache")
        folder /= "gsics-jax"
        # The cache holds programs that get run, so it is for this user alone.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def fit(
    matrix: Float[np.ndarray, "p p"] | None, moments: Sampled, zeros: Bool[np.ndarray, "p p"] | None, recipe: Recipe
) -> Fit:
    """Without a matrix it works from the table."""
    with solving(moments):
        return _fit_wide(moments, recipe) if matrix is None else _fit(matrix, moments, zeros, recipe)


@contextlib.contextmanager
def solving(moments: Sampled) -> Iterator[None]:
    """In float64, with each error as its exit code."""
    try:
        with (
            in_float64(),
            using(groups=list(moments.parts or ()), criteria=terms().criteria * (moments.values is not None)),
        ):
            yield
    except MemoryError as error:
        raise TooLarge(str(error)) from None
    except BadInput as error:
        raise Unusable(str(error)) from None
    except ValueError as error:
        # The readers and the options have ruled out other invalid input.
        raise NoSolution(str(error)) from None


def _fit_joint(covs: np.ndarray, parts: dict[str, Sampled], recipe: Recipe, options: dict[str, Any]) -> Fit:
    names, counts = next(iter(parts.values())).names, np.array([part.freedom for part in parts.values()])
    labelled = [Labelled(cov, names) for cov in covs]
    rho, strength = recipe.rho, recipe.group if recipe.fuse is None else recipe.fuse
    if rho is not None and isinstance(strength, float):
        coupling = coupling_of(recipe.coupling, strength)
        solution = solve_joint(labelled, rho, coupling, shares=counts / counts.mean(), **options)
        return Fit(names, rho, solution, None, groups=list(parts), strength=strength)
    grid = {"rhos": recipe.grid if rho is None else [rho], "strengths": None if strength == "ebic" else [strength]}
    chosen = select_joint_ebic(labelled, counts, recipe.coupling, gamma=recipe.gamma, **grid, **options)
    return Fit(names, chosen.rho, chosen.solution, chosen, groups=list(parts), strength=chosen.weight)


def _fit_latent(cov: Labelled, samples: Any, rank: int, recipe: Recipe, options: dict[str, Any]) -> Fit:
    if rank >= len(cov.columns):
        raise BadInput(f"--latent {rank} must be less than the {len(cov.columns)} variables.")
    if recipe.rho is not None:
        return Fit(cov.columns, recipe.rho, solve_latent(cov, recipe.rho, rank=rank, **options), None)
    chosen = select_latent_ebic(cov, samples, rhos=recipe.grid, rank=rank, gamma=recipe.gamma, **options)
    return Fit(cov.columns, chosen.rho, chosen.solution, chosen)


def _fit_wide(moments: Sampled, recipe: Recipe) -> Fit:
    table = moments.table
    options: dict[str, Any] = recipe.for_solves | {"standardize": recipe.standardize}
    if recipe.rho is None and recipe.degree is None:
        with using(criteria=""):
            chosen = select_sparse_ebic(table, rhos=recipe.grid, gamma=recipe.gamma, **options)
        return Fit(moments.names, chosen.rho, chosen.solution, chosen)
    solution = solve_sparse(table, recipe.rho, degree=recipe.degree, **options)
    assert solution.rho is not None
    return Fit(moments.names, solution.rho, solution, None)


def _fit(matrix: np.ndarray, moments: Sampled, zeros: np.ndarray | None, recipe: Recipe) -> Fit:
    # With labels, the library's messages name the variables.
    cov, table = Labelled(matrix, moments.names), moments.table
    options: dict[str, Any] = recipe.for_solves | {"zeros": zeros}
    if moments.parts:
        return _fit_joint(matrix, moments.parts, recipe, options)
    if recipe.latent is not None:
        return _fit_latent(cov, moments.freedom, recipe.latent, recipe, options)
    selection, after = None, {}
    if recipe.rho is not None:
        rho, solution = recipe.rho, solve(cov, recipe.rho, progress=None, **options)
    else:
        if recipe.select == "ebic":
            selection = select_ebic(cov, moments.freedom, rhos=recipe.grid, gamma=recipe.gamma, **options)
        else:
            select = {"cv": select_cv, "stars": select_stars}[recipe.select]
            selection = select(table, rhos=recipe.grid, zeros=zeros, **recipe.for_tables)
        rho, solution = selection.rho, selection.solution
    if recipe.bootstrap is not None:
        resampled = bootstrap(table, recipe.rho, recipe.bootstrap, zeros=zeros, **recipe.for_resamples)
        after["bootstrap"] = dataclasses.replace(resampled, solution=solution)
    if recipe.stability is not None:
        after["stability"] = stability(table, recipe.rho, recipe.stability, zeros=zeros, **recipe.for_resamples)
    if recipe.p_values:
        after["tests"] = edge_tests(cov, moments.least_freedom)
    return Fit(moments.names, rho, solution, selection, **after)
