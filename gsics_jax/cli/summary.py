"""What `gsics fit` prints: one record, as JSON or as a few lines."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .. import __version__
from ..data.edges import edges_of
from .errors import count
from .fitting import Fit
from .moments import Moments

FORMAT_VERSION = 1
STRONGEST = 5


def _finite(value: Any) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None


def _curve(values: Iterable[float], kind: type = float) -> list[Any]:
    return [kind(value) if math.isfinite(value) else None for value in values]


def fit_record(fit: Fit, moments: Moments, zeros: np.ndarray | None, gamma: float) -> dict[str, Any]:
    selection = fit.selection and {
        "criterion": fit.selection.criterion,
        "gamma": gamma,
        "index": fit.selection.index,
        "rhos": _curve(fit.selection.rhos),
        "scores": _curve(fit.selection.scores),
        "edges": _curve(fit.selection.edges, int),
        "failed": fit.selection.failed.tolist(),
    }
    return {
        "format_version": FORMAT_VERSION,
        "gsics_version": __version__,
        "samples": moments.samples,
        "variables": len(fit.names),
        "names": fit.names,
        "left_out": moments.left_out,
        "known_zeros": 0 if zeros is None else int(np.triu(zeros).sum()),
        "rho": fit.rho,
        "selection": selection,
        "edges": int(np.count_nonzero(np.triu(fit.precision, 1))),
        "status": fit.status.name,
        "converged": bool(fit.solution.converged),
        "objective": _finite(float(fit.solution.objective)),
        "gap": _finite(float(fit.solution.gap)),
        "steps": int(fit.solution.steps),
    }


def as_text(record: dict[str, Any], fit: Fit) -> str:
    size, selection = record["variables"], record["selection"]
    source = "a matrix of " if record["covariance"] else f"{count(record['samples'], 'sample')} of "
    how = f"chosen by EBIC (gamma {selection['gamma']:g}) among {len(selection['rhos'])}" if selection else "given"
    known = f", with {count(record['known_zeros'], 'known zero')}" if record["known_zeros"] else ""
    status = record["status"].lower() if record["converged"] else f"NOT converged ({record['status']})"
    edges = edges_of(fit.precision, fit.names)
    strongest = [
        f"{edges.partial_correlation[edge]:+.3f}  {fit.names[edges.first[edge]]} -- {fit.names[edges.second[edge]]}"
        for edge in range(min(record["edges"], STRONGEST))
    ]
    lines = {
        "data": [f"{source}{size:,} variables, {'standardised' if record['standardized'] else 'not standardised'}"],
        "rho": [f"{record['rho']:.6g}, {how}"],
        "edges": [f"{record['edges']:,} of {count(size * (size - 1) // 2, 'pair')}{known}"],
        "certificate": [f"{status}: duality gap {float(fit.solution.gap):.2g} after {count(record['steps'], 'step')}"],
        "strongest": strongest,
        "wrote": list(record["outputs"].values()),
    }
    return "\n".join(
        f"{'' if place else title:<12} {line}" for title, group in lines.items() for place, line in enumerate(group)
    )
