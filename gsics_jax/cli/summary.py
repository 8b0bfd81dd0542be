"""What `gsics fit` prints: one record, as JSON or as a few lines."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .. import __version__
from ..data.moments import Sampled
from ..inference.comparison import LEVEL as TEST_LEVEL
from ..inference.resampled import LEVEL
from ..messages import count, listing, quoted
from ..selection import PairSelection
from ..solution import LatentSolution
from .fitting import Fit, Recipe

FORMAT_VERSION = 1
STRONGEST = 5
_CRITERIA = {"cv": "cross-validation", "stars": "StARS"}
_COUPLINGS = {"group": "the same edges", "fused": "equal edges in neighbours", "fused-all": "equal edges in all"}
_TRANSFORMS = {"differences": "differences", "log": "logarithms", "clr": "centred log-ratios", "returns": "log returns"}


def finite(value: Any) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None


def _curve(values: Iterable[float], kind: type = float) -> list[Any]:
    return [kind(value) if math.isfinite(value) else None for value in values]


def options_record(moments: Sampled, recipe: Recipe) -> dict[str, Any]:
    given = ("seed", "correlation", "transform", "pseudocount", "missing", "penalize_diagonal")
    adjusted = [name for name, reason in moments.left_out.items() if reason == "covariate"]
    record = {"left_out": moments.left_out, "standardized": recipe.standardize, "adjusted": adjusted}
    return record | {name: getattr(recipe, name) for name in given}


def fit_record(fit: Fit, moments: Sampled, zeros: np.ndarray | None, recipe: Recipe) -> dict[str, Any]:
    selection = fit.selection and {
        "criterion": fit.selection.criterion,
        "gamma": recipe.gamma if recipe.select == "ebic" else None,
        "index": fit.selection.index,
        "rhos": _curve(fit.selection.rhos),
        "weights": _curve(fit.selection.weights) if isinstance(fit.selection, PairSelection) else None,
        "scores": _curve(fit.selection.scores),
        "edges": _curve(fit.selection.edges, int),
        "failed": fit.selection.failed.tolist(),
    }
    bootstrap = fit.bootstrap and {
        "resamples": fit.bootstrap.resamples,
        "failures": fit.bootstrap.failures,
        "level": LEVEL,
        "strength_lower": _curve(fit.bootstrap.strength_interval()[0]),
        "strength_upper": _curve(fit.bootstrap.strength_interval()[1]),
    }
    joint = moments.parts and {
        "groups": list(moments.parts),
        "samples": [part.samples for part in moments.parts.values()],
        "edges": [len(edges.first) for edges in fit.graphs.values()],
        "coupling": recipe.coupling,
        "strength": fit.strength,
    }
    stability = fit.stability and {
        name: getattr(fit.stability, name) for name in ("resamples", "failures", "coefficients")
    }
    tests = fit.tests and {
        "rho": fit.tests.rho,
        "samples": fit.tests.n_samples,
        "level": TEST_LEVEL,
        "discoveries": int(np.triu(fit.tests.q_values <= TEST_LEVEL).sum()),
        "in_graph": int((fit.uncertainty["q_value"] <= TEST_LEVEL).sum()),
    }
    solution: Any = fit.solution
    latent = {"rank": int(solution.rank), "mu": float(solution.mu)} if isinstance(solution, LatentSolution) else None
    return {
        "format_version": FORMAT_VERSION,
        "gsics_version": __version__,
        "samples": moments.samples,
        "variables": len(fit.names),
        "names": fit.names,
        "known_zeros": 0 if zeros is None else int(np.triu(zeros).sum()),
        "rho": fit.rho,
        "selection": selection,
        "bootstrap": bootstrap,
        "joint": joint,
        "latent": latent,
        "stability": stability,
        "edge_tests": tests,
        "degree": recipe.degree,
        **options_record(moments, recipe),
        "edges": len(
            np.unique(
                np.concatenate([own.first * np.int64(len(fit.names)) + own.second for own in fit.graphs.values()])
            )
        ),
        "status": fit.status.name,
        "converged": bool(fit.solution.converged),
        "objective": finite(float(fit.solution.objective)),
        "gap": finite(float(fit.solution.gap)),
        "steps": int(solution.steps),
    }


def _strongest(fit: Fit) -> list[str]:
    edges, spread = fit.graphs[None], fit.uncertainty
    return [
        f"{edges.partial_correlation[edge]:+.3f}  {fit.names[edges.first[edge]]} -- {fit.names[edges.second[edge]]}"
        + (f"  [{spread['lower'][edge]:+.3f}, {spread['upper'][edge]:+.3f}]" if "lower" in spread else "")
        + (f"  q = {spread['q_value'][edge]:.2g}" if "q_value" in spread else "")
        for edge in range(min(len(edges.first), STRONGEST))
    ]


def _graphs(joint: dict[str, Any]) -> list[str]:
    rows = zip(joint["groups"], joint["samples"], joint["edges"], strict=True)
    return [
        f"{quoted(group)}: {count(edges, 'edge')} from {count(samples, 'sample')}" for group, samples, edges in rows
    ]


def as_text(record: dict[str, Any], fit: Fit) -> str:
    size, selection = record["variables"], record["selection"]
    source = "a matrix of " if record["covariance"] else f"{count(record['samples'], 'sample')} of "
    units = "standardised" if record["standardized"] else "not standardised"
    units = units if record["correlation"] == "pearson" else f"{record['correlation']} correlations"
    transform = f", as {_TRANSFORMS[record['transform']]}" if record["transform"] else ""
    transform += f", adjusted for {listing(record['adjusted'])}" if record["adjusted"] else ""
    how = "given" if record["degree"] is None else f"found for {record['degree']:g} edges a variable"
    joint, latent = record["joint"], record["latent"]
    if selection:
        criterion = _CRITERIA.get(selection["criterion"]) or f"EBIC (gamma {selection['gamma']:g})"
        how = f"chosen by {criterion} among {len(selection['rhos'])}"
        how = how if len(set(selection["rhos"])) > 1 or not joint else "given"
    known = f", with {count(record['known_zeros'], 'known zero')}" if record["known_zeros"] else ""
    status = record["status"].lower() if record["converged"] else f"NOT converged ({record['status']})"
    lines = {
        "data": [f"{source}{size:,} variables{transform}, {units}"],
        "rho": [f"{record['rho']:.6g}, {how}"],
        "strength": [f"{joint['strength']:.6g}, towards {_COUPLINGS[joint['coupling']]}"] if joint else [],
        "factors": [f"{latent['rank']} taken out, at mu {latent['mu']:.6g}"] if latent else [],
        "edges": [
            f"{record['edges']:,} of {count(size * (size - 1) // 2, 'pair')}{' in any graph' * bool(joint)}{known}"
        ],
        "graphs": _graphs(joint) if joint else [],
        "certificate": [f"{status}: duality gap {float(fit.solution.gap):.2g} after {count(record['steps'], 'step')}"],
        "bootstrap": [
            f"{count(boot.resamples, 'resample')}, {boot.failures:,} failed; {LEVEL:.0%} intervals in brackets"
            for boot in filter(None, [fit.bootstrap])
        ],
        "stability": [
            f"{coefficient:.2f}  {name.replace('_', ' ')}"
            for name, coefficient in (fit.stability.coefficients if fit.stability else {}).items()
        ],
        "tests": [
            f"{count(tests['discoveries'], 'pair')} at a false discovery rate of {TEST_LEVEL:.0%}, "
            f"{tests['in_graph']:,} of them in the graph"
            for tests in filter(None, [record["edge_tests"]])
        ],
        "strongest": [] if joint else _strongest(fit),
        "wrote": list(record["outputs"].values()),
    }
    return titled(lines)


def titled(lines: dict[str, list[str]]) -> str:
    return "\n".join(
        f"{'' if place else title:<12} {line}" for title, group in lines.items() for place, line in enumerate(group)
    )
