"""The formats of the output files."""

import csv
import io
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, BinaryIO

import numpy as np

from ..inference.centralities import centrality, measures_of
from ..io.cells import FORMULA_STARTS
from .errors import CannotWrite
from .fitting import Fit

GRAPHML_VERSION = 1
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384

Cells = Sequence[str | float]


def _write_graphs(fit: Fit, header: Cells, tables: Iterable[Iterable[Cells]], suffix: str, stream: BinaryIO) -> None:
    """The rows of one graph after another. With groups, a first column says whose they are."""
    leads = [["graph"], *([group] for group in fit.groups)] if fit.groups else [[], []]
    rows: list[Cells] = [[*lead, *row] for lead, table in zip(leads, [[header], *tables], strict=True) for row in table]
    _write_table(rows, [*fit.names, *(fit.groups or ())], suffix, stream)


def edge_columns(names: list[str], first: Any, second: Any, numbers: dict[str, np.ndarray]) -> dict[str, list[Any]]:
    ends = {"source": [names[at] for at in first], "target": [names[at] for at in second]}
    return ends | {name: values.tolist() for name, values in numbers.items()}


def write_columns(columns: dict[str, list[Any]], names: list[str], suffix: str, stream: BinaryIO) -> None:
    _write_table([list(columns), *zip(*columns.values(), strict=True)], names, suffix, stream)


def _write_each(fit: Fit, each: list[dict[str, list[Any]]], suffix: str, stream: BinaryIO) -> None:
    _write_graphs(fit, list(each[0]), [zip(*columns.values(), strict=True) for columns in each], suffix, stream)


def write_edges(fit: Fit, suffix: str, stream: BinaryIO) -> None:
    graphs = fit.graphs.values()
    each = [edge_columns(fit.names, edges.first, edges.second, edges.measures | fit.uncertainty) for edges in graphs]
    _write_each(fit, each, suffix, stream)


def write_nodes(fit: Fit, suffix: str, stream: BinaryIO) -> None:
    measures = [measures_of(centrality(precision)) for precision in (fit.precision if fit.groups else [fit.precision])]
    each = [{"node": fit.names} | {name: values.tolist() for name, values in own.items()} for own in measures]
    _write_each(fit, each, suffix, stream)


def write_precision(fit: Fit, suffix: str, stream: BinaryIO) -> None:
    _write_matrices(fit, fit.precision, suffix, stream)


def write_partial_correlations(fit: Fit, suffix: str, stream: BinaryIO) -> None:
    matrices = np.tile(np.eye(len(fit.names)), (len(fit.groups or [None]), 1, 1))
    for matrix, edges in zip(matrices, fit.graphs.values(), strict=True):
        matrix[edges.first, edges.second] = matrix[edges.second, edges.first] = edges.partial_correlation
    _write_matrices(fit, matrices if fit.groups else matrices[0], suffix, stream)


def _write_matrices(fit: Fit, matrices: np.ndarray, suffix: str, stream: BinaryIO) -> None:
    if suffix == ".npy":
        np.save(stream, matrices)
        return
    each = matrices.tolist() if fit.groups else [matrices.tolist()]
    tables = [[[name, *row] for name, row in zip(fit.names, matrix, strict=True)] for matrix in each]
    _write_graphs(fit, ["", *fit.names], tables, suffix, stream)


def write_graphml(fit: Fit, suffix: str, stream: BinaryIO) -> None:
    import networkx as nx

    from .. import export

    if fit.groups:
        graph, ids = nx.MultiGraph(strength=fit.strength), itertools.count()
        graph.add_nodes_from(fit.names)
        for group, precision in zip(fit.groups, fit.precision, strict=True):
            for source, target, numbers in export.to_networkx(precision, names=fit.names).edges(data=True):
                # The key becomes the edge's id, which GraphML wants unique in the file.
                graph.add_edge(source, target, key=f"e{next(ids)}", graph=group, **numbers)
    else:
        graph, edges = export.to_networkx(fit.precision, names=fit.names), fit.graphs[None]
        for name, values in fit.uncertainty.items():
            for first, second, value in zip(edges.first, edges.second, values.tolist(), strict=True):
                graph.edges[fit.names[first], fit.names[second]][name] = value
    graph.graph.update(format_version=GRAPHML_VERSION, rho=fit.rho)
    nx.set_node_attributes(graph, {name: name for name in fit.names}, "label")
    nx.write_graphml(graph, stream, named_key_ids=True)


def check_room(graphs: int) -> None:
    """Called before the fit."""
    from ..plot.network import MOST_PANELS

    if graphs > MOST_PANELS:
        raise CannotWrite(f"There are {graphs:,} groups, but a picture has room for {MOST_PANELS}. Leave out --plot.")


def write_plot(fit: Fit, suffix: str, stream: BinaryIO) -> None:
    from .. import plot

    def draw(figure: Any) -> None:
        if fit.groups:
            plot.graphs(fit.precision, names=fit.names, titles=fit.groups, figure=figure)
        else:
            figure.set_size_inches(*[9 if len(fit.names) <= 100 else 12] * 2)
            plot.graph(fit.precision, names=fit.names, ax=figure.add_axes((0, 0, 1, 1)))

    write_figure(draw, suffix, stream)


def write_figure(draw: Callable[[Any], Any], suffix: str, stream: BinaryIO) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    draw(figure := Figure())
    # Names stay text in an SVG, where the viewer has fonts for every script.
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(stream, format=suffix[1:], dpi=130, bbox_inches="tight")


def _write_table(rows: list[Cells], names: list[str], suffix: str, stream: BinaryIO) -> None:
    if suffix == ".xlsx":
        _write_workbook(rows, stream)
        return
    # Without a byte-order mark, Excel reads other letters than ASCII in the local code page.
    text = io.TextIOWrapper(stream, "utf-8" if "".join(names).isascii() else "utf-8-sig", newline="")
    csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",", lineterminator="\n").writerows(map(_defused, rows))
    text.detach()


def _defused(row: Cells) -> Iterable[str | float]:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    return ("'" + cell if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell for cell in row)


def _write_workbook(rows: list[Cells], stream: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(rows) > _SHEET_ROWS or len(rows[0]) > _SHEET_COLUMNS:
        raise CannotWrite(f"A table of {len(rows):,} x {len(rows[0]):,} is too large for .xlsx. Write it as .csv.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def as_text(value: str) -> object:
        cell = WriteOnlyCell(sheet, value)
        cell.data_type = "s"
        return cell

    for row in rows:
        sheet.append([as_text(cell) if isinstance(cell, str) else cell for cell in row])
    book.save(stream)
