"""The steps of `gsics fit`, from the checked options to the exit code."""

import contextlib
import dataclasses
import functools
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from ..api import memory
from ..api.memory import TooLargeError
from ..data.moments import Sampled, of_matrix, of_samples
from ..io.cells import Reading
from ..io.matrix import read_covariance
from ..io.samples import read_samples
from ..io.table import Table
from ..io.zeros import read_zeros
from ..messages import BadInput, DataWarning, Doubt, listing, naming_flags, option
from ..selection import SelectionWarning
from ..solution import ConvergenceWarning
from . import files, fitting, outputs, summary
from .errors import NOT_CONVERGED, TooLarge, Unusable

_WRITERS = {
    "edges": outputs.write_edges,
    "nodes": outputs.write_nodes,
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


@dataclasses.dataclass
class Messages:
    """The notes and warnings of a run, which are shown as they come and kept for the JSON."""

    notes: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)

    def _warn(self, message: str) -> None:
        if not any(doubt.endswith(message) for doubt in self.doubts):
            self.doubts.append(message)
            click.echo(f"Warning: {message}", err=True)

    @contextlib.contextmanager
    def reading(self, path: Path) -> Iterator[list[str]]:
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
        except TooLargeError as error:
            raise TooLarge(f"{name}: {error}") from None
        except MemoryError:
            raise TooLarge(f"{name}: The file does not fit in memory.") from None
        finally:
            for note in notes:
                if isinstance(note, Doubt):
                    self._warn(f"{name}: {note}")
                else:
                    self.notes.append(f"{name}: {note}")
                    click.echo(f"Note: {self.notes[-1]}", err=True)

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            for category in (ConvergenceWarning, SelectionWarning, DataWarning):
                warnings.simplefilter("always", category)
            yield
        for warning in caught:
            message = str(warning.message)
            if message.startswith("Glyph "):
                message = "The font lacks some letters of the names. They show only in an .svg picture."
            self._warn(message)

    def zeros(self, path: Path | None, moments: Sampled, reading: Reading) -> Any:
        if path is None:
            return None
        with self.reading(path) as notes:
            return read_zeros(path, moments.names, moments.left_out, reading.encoding, notes)

    def record(self, file: Path, targets: dict[str, Path]) -> dict[str, Any]:
        written = {kind: click.format_filename(path) for kind, path in targets.items()}
        return {"input": click.format_filename(file), "outputs": written, "notes": self.notes, "warnings": self.doubts}


def moments_of(
    table: Table, recipe: fitting.Recipe, notes: list[str], is_wide: bool = False
) -> tuple[Sampled, fitting.Recipe]:
    """With the correlation that was really taken."""
    steps = {name: getattr(recipe, name) for name in ("missing", "transform", "pseudocount", "adjust", "categorical")}
    moments = of_samples(table, notes, method=recipe.correlation, is_wide=is_wide, **steps)
    return moments, dataclasses.replace(recipe, correlation=moments.method)


def _dense_options(request: Request) -> list[str]:
    """Those given that need a p x p matrix, or as much work."""
    recipe = request.recipe
    given = {name: request.targets.get(name) for name in ("precision", "partial_correlations", "nodes", "plot")}
    given |= {name: getattr(recipe, name) for name in ("bootstrap", "stability", "p_values")}
    given |= {"by": request.reading.by, "latent": recipe.latent is not None, "zeros": request.zeros}
    flags = [option(name) for name, value in given.items() if value]
    flags += [option("correlation", recipe.correlation)] * (recipe.correlation != "pearson")
    flags += [option("select", recipe.select)] * (recipe.select != "ebic")
    return flags + [option("missing", "pairwise")] * (recipe.missing == "pairwise")


def _read(request: Request, notes: list[str]) -> tuple[Sampled, fitting.Recipe]:
    recipe, flags = request.recipe, _dense_options(request)
    if request.covariance:
        reading = dataclasses.replace(request.reading, check_width=fitting.check_width)
        return of_matrix(read_covariance(request.file, reading, notes), request.samples, notes), recipe
    if recipe.degree is not None and flags:
        raise click.UsageError(f"--degree solves straight from the table, so it does not go with {listing(flags)}.")
    check_width = functools.partial(fitting.check_width, flags=flags) if flags else request.reading.check_width
    table = read_samples(request.file, dataclasses.replace(request.reading, check_width=check_width), notes)
    is_wide = not flags and (recipe.degree is not None or not memory.fits(len(table.names), float))
    return moments_of(table, recipe, notes, is_wide)


@naming_flags()
def run(request: Request) -> int:
    said = Messages()
    fitting.use_compilation_cache()
    with said.caught(), said.reading(request.file) as notes:
        moments, recipe = _read(request, notes)
        matrix = None if moments.correlation is None else moments.matrix(recipe.standardize)
    zeros = said.zeros(request.zeros, moments, request.reading)
    if "plot" in request.targets:
        outputs.check_room(len(moments.parts or ()))
    with said.caught():
        fit = fitting.fit(matrix, moments, zeros, recipe)
    with said.caught():
        files.write_all(
            {
                path: functools.partial(_WRITERS[kind], fit, path.suffix.lower())
                for kind, path in request.targets.items()
            }
        )

    record = summary.fit_record(fit, moments, zeros, recipe) | said.record(request.file, request.targets)
    record |= {"covariance": request.covariance, "transposed": request.reading.transpose}
    click.echo(json.dumps(record, allow_nan=False) if request.as_json else summary.as_text(record, fit))
    return 0 if record["converged"] else NOT_CONVERGED
