"""Time the first answer: a new process for each case, no cache on disk, and the clock started after the imports.

Only the part `peers` needs more than the repository.
"""

import argparse
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from sklearn.datasets import load_wine

from benchmarks.common import machine, print_header, print_row, shared_cases
from benchmarks.generated import correlation, table
from benchmarks.peers import PEERS
from benchmarks.processes import add_options, measure, run_python
from benchmarks.speed import ACCURACY, is_scalar, time_peer

SIZES = (13, 50, 100, 128, 240, 400, 600, 1000)
PEER_LIMIT = 20
"""The seconds after which a peer is stopped."""


def beside(baseline, now, before):
    """The cells that compare a time with the baseline's, which `before` measures."""
    return [then := before(), then / now] if baseline else []


def solves(baseline):
    plain = "call = lambda: gs.solve(cov, 0.15)\nresult = [seconds(call), repeated(call, 9)]\n"
    switch = "result += [repeated(lambda: gs.solve(cov, 0.15, compiled=True), 9)]\n"
    jitted = "jitted = jax.jit(lambda cov: gs.solve(cov, 0.15))\nresult += [repeated(lambda: jitted(cov), 9)]\n"
    compared = ["baseline: first", "later", "under jit", "first is sooner by"] if baseline else []
    print_header("p", "first call", "later calls", "compiled=True", "under jit", *compared)
    for size in SIZES:
        is_sampled = size in SIZES[::3]
        now = measure(plain + (switch + jitted) * is_sampled, cov=correlation(size)) + ["", ""] * (not is_sampled)
        then = (
            measure(plain + jitted * is_sampled, baseline, cov=correlation(size)) + [""] * (not is_sampled)
            if baseline
            else []
        )
        print_row(size, *now, *then, *([then[0] / now[0]] if baseline else []))


def peers(baseline):
    if (cases := shared_cases()) is None:
        print("\nSkipped the peers: the reference problems are absent.")
        return
    names = [name for name in ("glassoFast", "QUIC", "scikit-learn") if PEERS[name].is_installed()]
    code = f"result = seconds(lambda: gs.solve(cov, rho, tol={ACCURACY} * len(cov)))"
    print_header("case", "gsics_jax", *names, "fastest peer / gsics_jax", *["baseline", "sooner by"] * bool(baseline))
    ratios = []
    for case, build in cases.SPEED.items():
        cov, rho = build()
        inputs = {"cov": cov, "rho": rho[0, 1] if is_scalar(rho) else rho}

        def is_accurate(precision, case=case, cov=cov, rho=rho):
            return cases.OPTIMA[case] - cases.objective(cov, rho, precision) <= ACCURACY * len(cov)

        ours, times = measure(code, **inputs), []
        for name in names:
            # A peer that is slower than the fastest so far need not finish.
            limit = min([PEER_LIMIT, *(1.5 * one.seconds for one in times)])
            times.append(time_peer(PEERS[name], cov, rho, is_accurate, limit))
        ratios.append(min(times).seconds / ours)
        compared = beside(baseline, ours, lambda inputs=inputs: measure(code, baseline, **inputs))
        print_row(case, ours, *times, f"{min(times).note} {ratios[-1]:.3g}".strip(), *compared)
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.2f}, worst case {min(ratios):.2f}.")


def estimators(_):
    print_header("estimator", "p", "gsics_jax", "scikit-learn", "sooner by")
    for estimator in ("GraphicalLasso(0.1)", "GraphicalLassoCV()"):
        ratios = []
        for size in (10, 25, 60, 140, 250, 450):
            code = "from {} import *\nresult = seconds(lambda: " + estimator + ".fit(samples).precision_)"
            ours = measure(code.format("gsics_jax.estimators"), samples=table(size))
            limit = max(PEER_LIMIT, 5 * ours)
            try:
                theirs, note = measure(code.format("sklearn.covariance"), samples=table(size), timeout=limit + 3), ""
            except subprocess.TimeoutExpired:
                theirs, note = limit, "> "
            ratios.append(theirs / ours)
            print_row(estimator, size, ours, f"{note}{theirs:.3g}", f"{note}{ratios[-1]:.3g}")
        print_row(estimator, "geometric mean", "", "", statistics.geometric_mean(ratios))


def _process_seconds(arguments, commit):
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            load_wine(as_frame=True).data.to_csv(Path(folder) / "wine.csv", index=False)
            start = time.perf_counter()
            output = run_python(arguments, folder, commit)
            times.append(float(output) if "perf_counter" in arguments[1] else time.perf_counter() - start)
    return statistics.median(times)


def others(baseline):
    calls = {
        "select_ebic, p = 25": "gs.select_ebic(cov, 200).solution",
        "jax.grad outside jit, p = 25": "jax.grad(lambda rho: gs.solve(cov, rho).precision.sum())(0.1)",
        "tune_rho, p = 25": "gs.learning.tune_rho(cov, held_out).solution",
    }
    inputs = {"cov": np.corrcoef(table(25)[:100].T), "held_out": np.corrcoef(table(25)[100:].T)}
    tasks = {
        name: lambda commit, call=call: measure(f"result = seconds(lambda: {call})", commit, **inputs)
        for name, call in calls.items()
    }
    command = ["-c", "from gsics_jax.cli import main; main()", "fit", "wine.csv"]
    importing = "import jax, equinox, scipy.linalg; from time import perf_counter as now\n"
    importing += "start = now(); import gsics_jax; print(now() - start)"
    tasks["gsics fit on the wine data, the whole process"] = lambda commit: _process_seconds(command, commit)
    tasks["import, after JAX, equinox and scipy.linalg"] = lambda commit: _process_seconds(["-c", importing], commit)
    print_header("task", "seconds", *["baseline", "sooner by"] * bool(baseline))
    for name, task in tasks.items():
        print_row(name, now := task(None), *beside(baseline, now, lambda task=task: task(baseline)))


def sizes(_):
    code = """
result = []
for sizes in ([len(cov)], range(len(cov) - 299, len(cov))):
    for size in sizes:
        gs.solve(cov[:size, :size], 0.15)
    result.append([megabytes("VmRSS"), len(open("/proc/self/maps").readlines())])"""
    print_header("solved so far", "MB", "mappings")
    for name, row in zip(["p = 400", "and p = 101 to 399"], measure(code, cov=correlation(400)), strict=True):
        print_row(name, *row)


PARTS = {part.__name__: part for part in (solves, peers, estimators, others, sizes)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, PARTS)
    options = parser.parse_args()
    print(machine())
    for part in options.parts:
        PARTS[part](options.baseline)
