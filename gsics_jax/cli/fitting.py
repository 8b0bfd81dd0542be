"""The solve behind `gsics fit`. The one part of the command that uses JAX."""

import dataclasses
import os
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..scale import memory
from ..selection import Selection, select_ebic
from ..solution import Solution, Status
from ..solving.single import solve
from .errors import NoSolution, TooLarge

_ADVICE = {
    r"Extend rhos\.": "Try one with --rho.",
    r"penalize_diagonal=True, or an upper bound on the eigenvalues such as bounds=\(0, 1e3\)": "or --penalize-diagonal",
    r", or go on with init=": "",
    r"\bmax_steps\b": "--max-steps",
    r"\btol\b": "--tol",
    r"\bcov is\b": "the matrix is",
    r"Use fewer variables, or .*": "Use fewer variables, with one column for each.",
}
"""The library's messages name its keywords, where a user of the command needs options."""


@dataclasses.dataclass(frozen=True)
class Fit:
    names: list[str]
    rho: float
    solution: Solution
    selection: Selection | None

    @property
    def precision(self) -> Float[np.ndarray, "p p"]:
        # Adding zero turns -0.0 into 0.0.
        return np.asarray(self.solution.precision) + 0.0

    @property
    def status(self) -> Status:
        return Status(int(self.solution.status))


def reworded(message: object) -> str:
    text = str(message)
    for pattern, replacement in _ADVICE.items():
        text = re.sub(pattern, replacement, text)
    return text


def check_width(width: int) -> None:
    try:
        memory.check_fits(width, np.float64)
    except MemoryError as error:
        raise TooLarge(reworded(error)) from None


def use_compilation_cache() -> None:
    """JAX's own settings win. Without a folder to write in, the command is only slower to start."""
    if (
        jax.config.values["jax_compilation_cache_dir"] is not None
        or not jax.config.values["jax_enable_compilation_cache"]
    ):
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


def fit_matrix(
    matrix: Float[np.ndarray, "p p"],
    names: list[str],
    *,
    rho: float | None,
    samples: int | None,
    gamma: float,
    zeros: Bool[np.ndarray, "p p"] | None,
    penalize_diagonal: bool,
    tol: float | None,
    max_steps: int | None,
) -> Fit:
    # With labels, the library's messages name the variables.
    cov = pd.DataFrame(matrix, index=pd.Index(names), columns=pd.Index(names))
    options = {"zeros": zeros, "penalize_diagonal": penalize_diagonal, "tol": tol, "max_steps": max_steps}
    try:
        with jax.enable_x64(True):
            if rho is not None:
                return Fit(names, rho, solve(cov, rho, **options), None)
            assert samples is not None
            selection = select_ebic(cov, samples, gamma=gamma, **options)
            return Fit(names, selection.rho, selection.solution, selection)
    except MemoryError as error:
        raise TooLarge(reworded(error)) from None
    except ValueError as error:
        # The readers and the options have ruled out invalid input.
        raise NoSolution(reworded(error)) from None
