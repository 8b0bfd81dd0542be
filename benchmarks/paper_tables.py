"""Regenerate Tables 1 to 3 of Lu (2008), with the default solver beside ANS and ASPG. Finished rows are kept."""

import argparse
import json
from pathlib import Path

import jax
import numpy as np

import gsics_jax as gs
from benchmarks.common import RESULTS, machine, median_seconds, print_header, print_row, timed

FORMAT_VERSION = 1
PAPER = {"beta_0": 1.0, "rho_0": 0.5, "eps_o": 0.1, "eps_c": 1e-4}
SOLVERS = {"ANS": gs.ANS(**PAPER), "ASPG": gs.ASPG(**PAPER), "default": None}


def measure(instance, solver):
    def solve(**options):
        return gs.solve(
            instance.cov, instance.rho, zeros=instance.zeros, solver=solver, tol=0.1, throw=False, **options
        )

    timed(lambda: solve(max_steps=0))
    seconds, solution = timed(solve)
    counts = {name: int(solution.stats.get(name, 1)) for name in ("evaluations", "rounds")}
    return {"steps": int(solution.steps), "seconds": seconds, "gap": float(solution.gap), **counts}


def load(path):
    rows = [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []
    if any(row["format_version"] != FORMAT_VERSION for row in rows):
        raise SystemExit(f"{path} has another format version. Pass another --results.")
    return {(row["density"], row["n"], row["solver"]): row for row in rows}


def tables(options):
    done = load(options.results)
    options.results.parent.mkdir(parents=True, exist_ok=True)
    wanted = [(density, n, name) for n in options.sizes for density in options.densities for name in SOLVERS]
    for count, (density, n, name) in enumerate(wanted, 1):
        if (density, n, name) not in done:
            print(f"[{count}/{len(wanted)}] density {density}, n = {n}, {name}", flush=True)
            instance = gs.instances.random_instance(n, density)
            row = {"format_version": FORMAT_VERSION, "density": density, "n": n, "solver": name}
            done[density, n, name] = row | {"omega": int(instance.zeros.sum())} | measure(instance, SOLVERS[name])
            draft = options.results.with_suffix(".tmp")
            draft.write_text("".join(json.dumps(row) + "\n" for row in done.values()))
            draft.replace(options.results)

    measures = {
        "steps": "iterations",
        "evaluations": "evaluations",
        "rounds": "rounds",
        "seconds": "seconds",
        "gap": "gap",
    }
    print(f"\n{machine()}. Each cell: {' / '.join(SOLVERS)}.")
    print_header("density", "n", "size of Omega", *measures.values())
    for density, n in sorted({key[:2] for key in done}):
        if all((density, n, name) in done for name in SOLVERS):
            rows = [done[density, n, name] for name in SOLVERS]
            cells = (
                [f"{row[key]:.3g}" if key in ("seconds", "gap") else str(row[key]) for row in rows] for key in measures
            )
            print_row(density, n, rows[0]["omega"], *(" / ".join(cell) for cell in cells))


def adaptation():
    """What adapting beta buys: ASPG against SPG, which is ASPG started at beta_rho."""
    print_header("density", "units", "ASPG iterations / evaluations", "SPG iterations / evaluations")
    for density in (0.1, 0.5, 0.9):
        for unit in (1.0, 0.01):
            instance = gs.instances.random_instance(100, density)
            instance = instance._replace(cov=unit * instance.cov, rho=unit * instance.rho)
            options = PAPER | {"rho_0": 0.5 * unit, "eps_c": 1e-4 / unit}
            rows = [measure(instance, gs.ASPG(**options | {"beta_0": beta})) for beta in (1.0, np.inf)]
            print_row(density, unit, *(f"{row['steps']} / {row['evaluations']}" for row in rows))


def bounds():
    """The default solver against ASPG at the same certified gap, under bounds that cut into the spectrum."""
    print_header("problem", "bounds", "default", "ASPG", "ASPG / default")
    table = np.random.default_rng(0).standard_normal((60, 100))
    instance = gs.instances.random_instance(100, 0.5)
    problems = {
        "paper, n = 100": (instance.cov, np.where(instance.zeros, np.inf, instance.rho)),
        "one factor, p = 100": (np.corrcoef((table + table[:, :1]).T), 0.1),
    }
    for name, (cov, rho) in problems.items():
        low, high = np.quantile(np.linalg.eigvalsh(gs.solve(cov, rho).precision), [0.2, 0.8])
        for label, limits in {"lower": (low, np.inf), "upper": (0, high), "both": (low, high)}.items():
            seconds = [
                median_seconds(lambda: gs.solve(cov, rho, bounds=limits, solver=solver, tol=1e-2), 3)  # noqa: B023
                for solver in (None, gs.ASPG())
            ]
            print_row(name, label, *seconds, seconds[1] / seconds[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=range(100, 1001, 100))
    parser.add_argument("--densities", type=float, nargs="+", default=[0.1, 0.5, 0.9])
    parser.add_argument("--results", type=Path, default=RESULTS / "paper_tables.jsonl")
    parser.add_argument("--study", choices=["adaptation", "bounds"], help="run this comparison and not the tables")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    {"adaptation": adaptation, "bounds": bounds, None: lambda: tables(options)}[options.study]()


if __name__ == "__main__":
    main()
