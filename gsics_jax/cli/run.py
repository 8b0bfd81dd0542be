"""The steps of `gsics fit`, from the checked options to the exit code."""

import contextlib
import dataclasses
import functools
import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import click

from ..selection import SelectionWarning
from ..solution import ConvergenceWarning
from . import files, fitting, outputs, summary
from .cells import Reading
from .covariance import read_covariance
from .errors import NOT_CONVERGED, BadInput, TooLarge
from .moments import read_samples
from .zeros import read_zeros

_WRITERS = {
    "edges": outputs.write_edges,
    "precision": outputs.write_precision,
    "graphml": outputs.write_graphml,
    "plot": outputs.write_plot,
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    file: Path
    reading: Reading
    covariance: bool
    samples: int | None
    missing: str | None
    standardize: bool
    rho: float | None
    gamma: float
    zeros: Path | None
    penalize_diagonal: bool
    tol: float | None
    max_steps: int | None
    targets: dict[str, Path]
    as_json: bool


@contextlib.contextmanager
def _reading(path: Path, all_notes: list[str]) -> Iterator[list[str]]:
    """Names the file in every note and error. The notes are shown even after an error, which they may explain."""
    notes: list[str] = []
    name = click.format_filename(path)
    try:
        yield notes
    except (BadInput, TooLarge) as error:
        raise type(error)(f"{name}: {error.message}") from None
    except MemoryError:
        raise TooLarge(f"{name}: The file does not fit in memory.") from None
    finally:
        for note in notes:
            all_notes.append(f"{name}: {note}")
            click.echo(f"Note: {all_notes[-1]}", err=True)


@contextlib.contextmanager
def _reporting(all_warnings: list[str]) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("always", SelectionWarning)
        yield
    for warning in caught:
        message = fitting.reworded(warning.message)
        if message.startswith("Glyph "):
            message = "The font lacks some letters of the names. They show only in an .svg picture."
        if message not in all_warnings:
            all_warnings.append(message)
            click.echo(f"Warning: {message}", err=True)


def run(request: Request) -> int:
    notes: list[str] = []
    doubts: list[str] = []
    fitting.use_compilation_cache()
    reading = dataclasses.replace(request.reading, check_width=fitting.check_width)
    with _reading(request.file, notes) as found:
        if request.covariance:
            moments = read_covariance(request.file, reading, request.samples, found)
        else:
            moments = read_samples(request.file, reading, request.missing, found)
        matrix = moments.matrix(request.standardize)
    zeros = None
    if request.zeros is not None:
        with _reading(request.zeros, notes) as found:
            zeros = read_zeros(request.zeros, moments.names, moments.left_out, reading.encoding, found)

    with _reporting(doubts):
        fit = fitting.fit_matrix(
            matrix,
            moments.names,
            rho=request.rho,
            samples=moments.samples,
            gamma=request.gamma,
            zeros=zeros,
            penalize_diagonal=request.penalize_diagonal,
            tol=request.tol,
            max_steps=request.max_steps,
        )
    with _reporting(doubts):
        files.write_all(
            {
                path: functools.partial(_WRITERS[kind], fit, path.suffix.lower())
                for kind, path in request.targets.items()
            }
        )

    record = summary.fit_record(fit, moments, zeros, request.gamma) | {
        "input": click.format_filename(request.file),
        "covariance": request.covariance,
        "missing": request.missing,
        "standardized": request.standardize,
        "penalize_diagonal": request.penalize_diagonal,
        "outputs": {kind: click.format_filename(path) for kind, path in request.targets.items()},
        "notes": notes,
        "warnings": doubts,
    }
    click.echo(json.dumps(record, allow_nan=False) if request.as_json else summary.as_text(record, fit))
    return 0 if record["converged"] else NOT_CONVERGED
