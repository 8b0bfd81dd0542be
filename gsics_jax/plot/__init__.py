"""Pictures of a fit. Each function draws on `ax`, or on a new figure, and returns the axes. Needs the `plot` extra."""

from ..data.edges import plot_extra

with plot_extra():
    from .curves import path, selection
    from .matrix import pattern
    from .network import graph

__all__ = ["graph", "path", "pattern", "selection"]
