"""The steps of `gsics fit`, from the checked options to the exit code."""

import contextlib
import dataclasses
import functools
import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import click

from ..api.memory import TooLargeError
from ..data.moments import of_matrix, of_samples
from ..io.cells import Reading
from ..io.matrix import read_covariance
from ..io.samples import read_samples
from ..io.zeros import read_zeros
from ..messages import BadInput, DataWarning, Doubt, naming_flags
from ..selection import SelectionWarning
from ..solution import ConvergenceWarning
from . import files, fitting, outputs, summary
from .errors import NOT_CONVERGED, TooLarge, Unusable

_WRITERS = {
    "edges": outputs.write_edges,
    "precision": outputs.write_precision,
    "partial_correlations": outputs.write_partial_correlations,
    "graphml": outputs.write_graphml,
    "plot": outputs.write_plot,
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    file: Path
    reading: Reading
    recipe: fitting.Recipe
    covariance: bool
    samples: int | None
    zeros: Path | None
    targets: dict[str, Path]
    as_json: bool


def _warn(message: str, all_warnings: list[str]) -> None:
    if message not in all_warnings:
        all_warnings.append(message)
        click.echo(f"Warning: {message}", err=True)


@contextlib.contextmanager
def _reading(path: Path, all_notes: list[str], all_warnings: list[str]) -> Iterator[list[str]]:
    """Names the file in every note and error. The notes are shown even after an error, which they may explain."""
    notes: list[str] = []
    name = click.format_filename(path)
    try:
        yield notes
    except BadInput as error:
        raise Unusable(f"{name}: {error}") from None
    except OSError as error:
        raise Unusable(f"{name}: The file cannot be read: {error.strerror or error}.") from None
    except ModuleNotFoundError as error:
        raise click.ClickException(f"{name}: {error}") from None
    except TooLarge as error:
        raise TooLarge(f"{name}: {error.message}") from None
    except TooLargeError as error:
        raise TooLarge(f"{name}: {error}") from None
    except MemoryError:
        raise TooLarge(f"{name}: The file does not fit in memory.") from None
    finally:
        for note in notes:
            if isinstance(note, Doubt):
                _warn(f"{name}: {note}", all_warnings)
            else:
                all_notes.append(f"{name}: {note}")
                click.echo(f"Note: {all_notes[-1]}", err=True)


@contextlib.contextmanager
def _reporting(all_warnings: list[str]) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        for category in (ConvergenceWarning, SelectionWarning, DataWarning):
            warnings.simplefilter("always", category)
        yield
    for warning in caught:
        message = str(warning.message)
        if message.startswith("Glyph "):
            message = "The font lacks some letters of the names. They show only in an .svg picture."
        _warn(message, all_warnings)


@naming_flags()
def run(request: Request) -> int:
    notes: list[str] = []
    doubts: list[str] = []
    fitting.use_compilation_cache()
    recipe, reading = request.recipe, dataclasses.replace(request.reading, check_width=fitting.check_width)
    with _reporting(doubts), _reading(request.file, notes, doubts) as found:
        if request.covariance:
            moments = of_matrix(read_covariance(request.file, reading, found), request.samples, found)
        else:
            table = read_samples(request.file, reading, found)
            moments = of_samples(
                table,
                found,
                missing=recipe.missing,
                method=recipe.correlation,
                transform=recipe.transform,
                pseudocount=recipe.pseudocount,
            )
            recipe = dataclasses.replace(recipe, correlation=moments.method)
        matrix = moments.matrix(recipe.standardize)
    zeros = None
    if request.zeros is not None:
        with _reading(request.zeros, notes, doubts) as found:
            zeros = read_zeros(request.zeros, moments.names, moments.left_out, reading.encoding, found)

    if "plot" in request.targets:
        outputs.check_room(len(moments.parts or ()))
    with _reporting(doubts):
        fit = fitting.fit(matrix, moments, zeros, recipe)
    with _reporting(doubts):
        files.write_all(
            {
                path: functools.partial(_WRITERS[kind], fit, path.suffix.lower())
                for kind, path in request.targets.items()
            }
        )

    record = summary.fit_record(fit, moments, zeros, recipe) | {
        "input": click.format_filename(request.file),
        "covariance": request.covariance,
        "transposed": reading.transpose,
        "outputs": {kind: click.format_filename(path) for kind, path in request.targets.items()},
        "notes": notes,
        "warnings": doubts,
    }
    click.echo(json.dumps(record, allow_nan=False) if request.as_json else summary.as_text(record, fit))
    return 0 if record["converged"] else NOT_CONVERGED
