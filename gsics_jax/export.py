"""A fitted graph as a pandas data frame or a networkx graph. Needs the `plot` extra."""

from collections.abc import Hashable, Iterable
from typing import Any

from .data.edges import edges_of, plot_extra

with plot_extra():
    import networkx as nx
    import pandas as pd

__all__ = ["to_frame", "to_networkx"]


def to_frame(solution: Any, *, names: Iterable[Hashable] | None = None) -> pd.DataFrame:
    """One row for each edge, from the strongest partial correlation down.

    Args:
        solution: A `Solution`, a `Selection`, or a precision matrix: an array, a SciPy sparse array or a data frame.
        names: A distinct name for each variable. The default is the data frame's columns, or 0, 1, 2 and so on.

    Returns:
        The columns `source`, `target`, `partial_correlation` and `precision`. `source` is the earlier variable.
    """
    edges = edges_of(solution, names)
    labels = pd.Series(edges.names)
    return pd.DataFrame(
        {
            "source": labels.array.take(edges.first),
            "target": labels.array.take(edges.second),
            "partial_correlation": edges.partial_correlation,
            "precision": edges.precision,
        }
    )


def to_networkx(solution: Any, *, names: Iterable[Hashable] | None = None) -> nx.Graph:
    """An undirected graph with a node for every variable, the unconnected ones too.

    Args:
        solution: As for `to_frame`.
        names: As for `to_frame`.

    Returns:
        A graph whose edges have `partial_correlation`, `precision` and `weight`. The weight is the size of the
        partial correlation, since networkx's algorithms expect it to be positive.
    """
    edges = edges_of(solution, names)
    graph = nx.Graph()
    graph.add_nodes_from(edges.names)
    values = zip(edges.partial_correlation.tolist(), edges.precision.tolist(), strict=True)
    for first, second, (partial, precision) in zip(edges.first, edges.second, values, strict=True):
        graph.add_edge(
            edges.names[first],
            edges.names[second],
            partial_correlation=partial,
            precision=precision,
            weight=abs(partial),
        )
    return graph
