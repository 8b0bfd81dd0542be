"""The problems of one wide table, solved block by block for one penalty after another."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from ..api import blocks, failures, inputs, memory, split
from ..api.program import Backend
from ..api.progress import gap_meter, progress_bar
from ..api.request import Options, parse
from ..linalg import placement
from ..linalg.basic import matmul
from ..linalg.host import threads
from ..messages import either, using
from ..solution import Solution, Status, distinct_names
from . import large, screening
from .large import LargeBlock, Part
from .screening import Screened

TRIAL_TOL = 1e-4
"""For each variable. It settles the number of edges to about 1%."""


@placement.jit_unless_concrete
def _gram(columns: Float[Array, "size n"]) -> Float[Array, "size size"]:
    with threads.one_blas_thread():  # BLAS rounds differently on more.
        return matmul(columns, columns.T)


@dataclasses.dataclass(frozen=True)
class Solved:
    precision: sparse.csr_array
    numbers: Solution
    """Without matrices."""

    @property
    def edges(self) -> int:
        return (self.precision.nnz - len(self.precision.diagonal())) // 2


class WideProblem:
    def __init__(self, data: Any, standardize: bool, options: Options, progress: bool | None):
        self.columns, self.dtype = screening.scaled_columns(data, standardize)
        self.size, self.progress = len(self.columns), progress
        shape = np.broadcast_to(self.dtype.type(0), (self.size, self.size))
        self.request = parse(shape, 1.0, options, source=data, is_held=False)
        if fault := failures.explain_settings(self.request.call):
            raise ValueError(fault)
        self.names = distinct_names(self.request.labels)
        self._labels, self._floor = np.zeros(self.size, int), math.inf
        self._large: dict[int, LargeBlock] = {}

    @property
    def largest_size(self) -> int:
        """Of a block that fits in memory."""
        is_native = self.request.backend is Backend.NATIVE
        return large.largest_size(self.columns) if is_native else memory.largest_size(self.dtype)

    def screen(self, rho: float) -> Screened:
        return screening.screen(self.columns, rho, self.dtype, self.progress)

    def least_rho(self, too_small: float) -> float:
        """The least whose blocks fit in memory."""
        return screening.least_rho(self.columns, self.largest_size, too_small, self.dtype, self.progress)

    def refusal(self, rho: float, screened: Screened) -> memory.TooLargeError:
        size, most, enough = screened.largest_block, self.largest_size, self.least_rho(rho)
        digit = 10.0 ** (math.floor(math.log10(enough)) - 2)
        fitting = f"{(enough // digit + 1) * digit:.3g}"
        gigabytes, flag = memory.capacity() / 1e9, either(python="rho=", command="--rho ")
        need = (
            large.BYTES_PER_ENTRY if self.request.backend is Backend.NATIVE else memory.capacity() / most**2
        ) * size**2
        return memory.TooLargeError(
            f"At rho = {rho:.4g} the largest block has {size:,} variables, which need about "
            f"{need / 1e9:.3g} GB of memory beside the table. There are {gigabytes:.3g} GB: the limit is {most:,} "
            f"variables. Use fewer, or {flag}{fitting}, which fits."
        )

    def prepare(self, rho: float, screened: Screened | None = None) -> Screened:
        """Split the variables for this rho and all larger ones, so that a large block keeps its warm start."""
        if fault := failures.explain_penalty(np.asarray(rho), None, self.request.call.penalize_diagonal):
            raise ValueError(fault)
        screened = screened or self.screen(rho)
        if screened.largest_block > self.largest_size:
            raise self.refusal(rho, screened)
        self._labels, self._floor, self._large = screened.labels, rho, {}
        return screened

    def covers(self, rho: float) -> bool:
        return rho >= self._floor

    def solve(self, rho: float, *, is_trial: bool = False, is_last: bool = True) -> Solved:
        """A trial is only good for counting edges."""
        stop = self.request.call.settings.stop
        tol = max(float(stop.tol), TRIAL_TOL * self.size * is_trial)
        is_small, parts = np.ones(self.size, bool), []
        for part in self._large_parts(rho, tol, is_trial, is_last):
            is_small[part.members] = False
            parts.append(part)
        if is_small.any():
            parts += self._small_parts(np.flatnonzero(is_small), rho, tol)
        rows, columns = (
            np.concatenate([part.members[part.precision.coords[axis]] for part in parts]) for axis in (0, 1)
        )
        values = np.concatenate([part.precision.data for part in parts])
        precision = sparse.csr_array((values, (rows, columns)), shape=(self.size, self.size))
        gap, steps = math.fsum(part.gap for part in parts), max(part.steps for part in parts)
        status = Status.MAX_STEPS if steps >= stop.max_steps else Status.STALLED
        numbers = {
            "objective": math.fsum(part.objective for part in parts),
            "gap": gap,
            "status": Status.CONVERGED if gap <= tol and gap < math.inf else status,
            "steps": steps,
        }
        return Solved(precision, Solution(**dict.fromkeys(split.MATRICES), **numbers, stats={}))  # type: ignore

    def explain(self, solved: Solved) -> str:
        numbers = dataclasses.replace(solved.numbers, gap=self.dtype.type(solved.numbers.gap))
        with using(has_init=False):
            return failures.explain_early_stop(numbers, self.request.call.settings, self.size)

    def _large_parts(self, rho: float, tol: float, is_trial: bool, is_last: bool) -> Iterator[Part]:
        """A block that the sweeps do not finish is left to the dense solver, if that fits."""
        call, sizes = self.request.call, np.bincount(self._labels)
        least = min(large.LARGE_FROM_SIZE, memory.largest_size(self.dtype, memory.LEAST_MATRICES) + 1)
        chosen = np.flatnonzero(sizes >= least).tolist() if self.request.backend is Backend.NATIVE and rho > 0 else []
        added, max_steps = rho * call.penalize_diagonal, int(call.settings.stop.max_steps)
        for label in chosen:
            block = self._large.pop(label, None) or LargeBlock(
                self.columns, np.flatnonzero(self._labels == label), added
            )
            # The memory is that of the largest block, so only one can keep its dual.
            is_kept, share = not is_last and len(chosen) == 1, 0.9999 * tol * sizes[label] / self.size
            with gap_meter(self.progress):
                part = block.solve(rho, added, share, max_steps, self.dtype, is_trial=is_trial, is_last=not is_kept)
            if (
                part.gap <= share
                or part.steps >= max_steps
                or not memory.fits(sizes[label], self.dtype, memory.LEAST_MATRICES)
            ):
                self._large |= {label: block} if is_kept else {}
                yield part

    def _small_parts(self, variables: np.ndarray, rho: float, tol: float) -> Iterator[Part]:
        stop = self.request.call.settings.stop._replace(tol=self.dtype.type(tol * len(variables) / self.size))
        request = self.request.at(rho=inputs.scalar(rho, "rho", self.dtype), stop=stop)
        bins = blocks.pack(np.unique(self._labels[variables], return_inverse=True)[1], request.backend.is_host)
        if not memory.fits(size := len(bins[0].index), self.dtype, memory.LEAST_MATRICES):
            raise memory.TooLargeError(
                f"Without a penalty, the solution for {size:,} variables is too dense for memory."
            )

        def covariance(index: np.ndarray) -> np.ndarray:
            columns = self.columns[variables[index]]
            return np.asarray(_gram(columns if request.backend.is_host else columns.astype(self.dtype)), self.dtype)

        solved = split.solve_each(request.call, request.backend, bins, covariance)
        shown = progress_bar(solved, description="Solving blocks", total=len(bins), show=self.progress)
        for (part, numbers), bin in zip(shown, bins, strict=True):
            members = variables[bin.members]
            if part.status >= Status.NO_SOLUTION:
                names = [member if request.labels is None else request.labels[member] for member in members.tolist()]
                raise failures.diagnose(
                    covariance(bin.members), request.call.rho, request.call.penalize_diagonal, names
                )
            precision = sparse.coo_array(part.precision[: len(members), : len(members)])
            yield Part(members, precision, float(numbers.objective), float(numbers.gap), int(numbers.steps))
