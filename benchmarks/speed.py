"""The plain graphical lasso, to within 1e-6 p of the optimum: beside its peers, in a new process, and under load."""

import contextlib
import functools
import statistics
import subprocess
import sys
from typing import NamedTuple

import numpy as np

import gsics_jax as gs
from benchmarks.common import commits, main, measure, median_seconds, print_header, print_row, require_cases, rounded
from benchmarks.generated import correlation, table, windows
from benchmarks.peers import PEERS, r_blas
from tests.reference import dual_bound, objective

ACCURACY = 1e-6
TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


class Time(NamedTuple):
    seconds: float
    note: str = ""
    """`>` where the peer was stopped at `seconds`, or why it has no time."""

    def __str__(self):
        return f"{self.note} {rounded(self.seconds)}".strip() if np.isfinite(self.seconds) else self.note


def other_cases(cases):
    """Problems that the solver's constants were not chosen on. The share of correlations above rho names each."""

    def first_columns(name, size, share):
        cov = cases.correlation(cases.load(name)[:, :size])
        return cases.off_diagonal(cov, np.quantile(abs(cov[np.triu_indices(size, 1)]), 1 - share))

    sizes = [("fmri_aal90", 90), ("amgut", 127), ("srbct", 200), ("colon", 400), ("riboflavin", 700), ("srbct", 1000)]
    return {
        f"{name}-{size}-{share:.0%}": functools.partial(first_columns, name, size, share)
        for name, size in sizes
        for share in (0.02, 0.1, 0.4)
    }


def dense_cases(cases):
    """With known zeros, or with nearly every edge."""
    stocks = cases.correlation(cases.stock_returns())
    with_zeros = {name: build for name, build in cases.SPEED.items() if name not in cases.EVERYDAY}
    return with_zeros | {f"stocks-{rho}": functools.partial(cases.off_diagonal, stocks, rho) for rho in (0.002, 0.0)}


def generated_cases():
    def drawn(size, rho):
        return correlation(size), rho * (1 - np.eye(size))

    return {
        f"drawn{size}-{rho}": functools.partial(drawn, size, rho) for size in (400, 1000) for rho in (0.3, 0.1, 0.03)
    }


SETS = {
    "everyday": lambda: require_cases().EVERYDAY,
    "dense": lambda: dense_cases(require_cases()),
    "other": lambda: other_cases(require_cases()),
    "generated": generated_cases,
}


def is_scalar(rho):
    return np.array_equal(rho, rho[0, 1] * (1 - np.eye(len(rho)))) if np.isfinite(rho).all() else False


def time_peer(peer, cov, rho, is_accurate, limit):
    if peer.needs_scalar_rho and not is_scalar(rho):
        return Time(np.inf, "n/a")
    note = "inaccurate"
    for tolerance in TOLERANCES if peer.has_tolerance else TOLERANCES[:1]:
        try:
            seconds, precision = peer.run(cov, rho, tolerance, 1, limit)
            if is_accurate((precision + precision.T) / 2):
                repeats = 0 if seconds[0] > 2 else 2 if seconds[0] > 0.3 else 6 if seconds[0] > 0.02 else 14
                more = peer.run(cov, rho, tolerance, repeats, limit)[0] if repeats else []
                return Time(statistics.median(seconds + more))
            if seconds[0] > limit / 2:  # A tighter tolerance takes longer still.
                return Time(seconds[0], ">")
        except TimeoutError:
            return Time(limit, ">")
        except (FloatingPointError, RuntimeError, ValueError):
            note = "fails"
            if tolerance <= 1e-4:
                break
    return Time(np.inf, note)


def chosen(options):
    for name, build in SETS[options.set]().items():
        if any(part in name for part in options.only):
            cov, rho = build()
            yield name, cov, rho, rho[0, 1] if is_scalar(rho) else rho


def print_mean(name, ratios):
    if ratios := [ratio for ratio in ratios if np.isfinite(ratio)]:
        print(f"{name}: geometric mean {statistics.geometric_mean(ratios):.2f}, least {min(ratios):.2f}.")


def peers(options):
    """Later plain calls. Each peer has the loosest tolerance that is accurate enough."""
    names = [name for name in options.peers if PEERS[name].is_installed()]
    print(f"R's BLAS: {r_blas()}" if {"glassoFast", "QUIC", "glasso"} & set(names) else "")
    print_header("case", "p", "gsics_jax, ms", *names, "fastest peer / gsics_jax")
    ratios = []
    for name, cov, rho, penalty in chosen(options):
        size, optimum = len(cov), dual_bound(cov, rho, gs.solve(cov, penalty).dual)

        def is_accurate(precision, cov=cov, rho=rho, optimum=optimum):
            with contextlib.suppress(np.linalg.LinAlgError):
                return optimum - objective(cov, rho, precision) <= ACCURACY * len(cov)

        solve = functools.partial(gs.solve, cov, penalty, tol=ACCURACY * size)
        ours = median_seconds(solve, 15 if size < 500 else 5)
        if not is_accurate(solve().precision):
            raise RuntimeError(f"gs.solve missed the accuracy on {name}.")
        times = [time_peer(PEERS[peer], cov, rho, is_accurate, options.limit) for peer in names]
        fastest = min(times, default=Time(np.nan))
        ratios.append([time.seconds / ours for time in (*times, fastest)])
        in_ms = [time._replace(seconds=1e3 * time.seconds) for time in times]
        print_row(name, size, 1e3 * ours, *in_ms, Time(ratios[-1][-1], fastest.note))
    print()
    for peer, column in zip([*names, "The fastest peer"], zip(*ratios, strict=True), strict=True):
        print_mean(peer, column)


SOLVE = f"call = lambda: gs.solve(cov, rho, tol={ACCURACY} * len(cov))\n"


def first(options):
    """The first call in a new process, and later ones."""
    print_header(
        "case", "first call, ms", "later calls", *["baseline: first call", "later calls"] * bool(options.baseline)
    )
    for name, cov, _, rho in chosen(options):
        times = [
            measure(SOLVE + "result = [seconds(call), repeated(call)]", at, cov=cov, rho=rho) for at in commits(options)
        ]
        print_row(name, *(1e3 * np.ravel(times)))


FIT = "from {} import *\ncall = lambda: {}.fit(samples).precision_\n"


def estimators(options):
    """A first fit in a new process, with each library at its defaults."""
    print_header("estimator", "p", "gsics_jax, ms", "scikit-learn", "sooner by")
    ratios = []
    for estimator in ("GraphicalLasso(0.1)", "GraphicalLassoCV()"):
        for size in (10, 25, 60, 140, 250, 450):
            code, samples = FIT + "result = seconds(call)", table(size)
            ours = measure(code.format("gsics_jax.estimators", estimator), samples=samples)
            try:
                code = code.format("sklearn.covariance", estimator)
                theirs = Time(measure(code, samples=samples, timeout=options.limit + 4))
            except subprocess.TimeoutExpired:
                theirs = Time(options.limit, ">")
            ratios.append(theirs.seconds / ours)
            print_row(
                estimator, size, 1e3 * ours, Time(1e3 * theirs.seconds, theirs.note), Time(ratios[-1], theirs.note)
            )
    print()
    print_mean("scikit-learn", ratios)


BATCH = """
covs, solve = jax.device_put(covs), jax.jit(jax.vmap(lambda cov: gs.solve(cov, 0.1)))
compiling, call = seconds(lambda: solve.lower(covs).compile()), lambda: solve(covs)
"""


def batches(options):
    """`jit(vmap(gs.solve))` on windows of the stock returns, in float32."""
    print_header("members x p", "package", "compiling, ms", "a run")
    for members, size in [(32, 64), (8, 200)]:
        covs = windows(require_cases(), members, size)[0]
        for commit in commits(options):
            times = measure(BATCH + "result = [compiling, repeated(call, 15)]", commit, x64=False, covs=covs)
            print_row(f"{members} x {size}", commit or "this", *(1e3 * np.array(times)))


def paths(_):
    """30 penalties on the stock returns, as a path and one by one."""
    cases = require_cases()
    cov = cases.correlation(cases.stock_returns())
    rhos, tol = np.asarray(gs.rho_grid(cov)), ACCURACY * len(cov)
    path = median_seconds(lambda: gs.path(cov, rhos, tol=tol, progress=False), 3)
    cold = median_seconds(lambda: [gs.solve(cov, rho, tol=tol) for rho in rhos], 3)
    print_header("path, s", "one by one", "ratio")
    print_row(path, cold, cold / path)


@contextlib.contextmanager
def two_busy_processes():
    processes = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
    try:
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def busy(_):
    """The mean of several calls, alone and beside two busy processes."""
    cases = require_cases()
    problems = cases.EVERYDAY | dense_cases(cases)
    tasks = {
        name: (SOLVE, dict(zip(("cov", "rho"), problems[name](), strict=True)))
        for name in ("fmri90-0.1", "stocks-0.1", "stocks-0.002", "srbct2308-0.59")
    }
    tasks["a batch of 8 x 200"] = BATCH, {"covs": windows(cases, 8, 200)[0], "x64": False}
    tasks["a bootstrap"] = "call = lambda: gs.bootstrap(samples, resamples=50).rhos\n", {"samples": table(25)}
    tasks["GraphicalLassoCV"] = FIT.format("gsics_jax.estimators", "GraphicalLassoCV()"), {"samples": table(140)}
    print_header("task", "alone, ms", "beside two busy processes", "slower by")
    for name, (code, inputs) in tasks.items():
        code += "once = seconds(call)\nresult = np.mean([seconds(call) for _ in range(int(1 / once) + 3)])"
        alone = measure(code, **inputs)
        with two_busy_processes():
            beside = measure(code, **inputs)
        print_row(name, 1e3 * alone, 1e3 * beside, beside / alone)


if __name__ == "__main__":
    main(
        __doc__,
        peers,
        first,
        estimators,
        batches,
        paths,
        busy,
        set={"choices": SETS, "default": "everyday"},
        peers={"nargs": "*", "choices": PEERS, "default": ["glassoFast", "pyhuge"]},
        limit={"type": float, "default": 15, "help": "seconds after which a peer is stopped"},
    )
