"""One large, connected problem: the first answer beside glassoFast and BigQUIC, its growth, and its memory.

The gene data need the reference folder, and the peers need R. BigQUIC always penalises the diagonal, so all do here.
"""

import functools
import statistics
import subprocess

import numpy as np
import scipy.linalg
import scipy.sparse

from benchmarks import generated
from benchmarks.common import commits, has_r_package, main, measure, print_header, print_row, run_r, shared_cases
from benchmarks.speed import ACCURACY, Time

GENES = {"riboflavin": (0.72, 0.5), "srbct": (0.59, 0.36)}
"""Riboflavin has no connected graph that is much sparser than its first."""
GENERATED = {"chain": (0.16, 0.13), "random_graph": (0.17, 0.13)}
SLOWER, LEAST_LIMIT = 5, 60
"""A peer is stopped once it has taken this many times as long as gs.solve, but not before so many seconds."""

SOLVE = """
before = megabytes("VmRSS")
cov = np.corrcoef(samples.T)
open("/proc/self/clear_refs", "w").write("5")
start = time.perf_counter()
solution = jax.block_until_ready(gs.solve(cov, rho, penalize_diagonal=True, tol=tol * len(cov)))
taken, peak = time.perf_counter() - start, 1024e3 * (megabytes("VmHWM") - before) / cov.size
assert solution.converged
edges = np.count_nonzero(np.asarray(solution.precision)) / len(cov) - 1
largest = np.bincount(gs.find_blocks(cov, rho).labels).max() / len(cov)
result = [taken, peak, edges, largest, float(solution.objective)]
"""
SELECT = """
before, rhos = megabytes("VmRSS"), np.geomspace(0.95, rho, 6)
cov = None if task == "select_stars" else np.corrcoef(samples.T)
open("/proc/self/clear_refs", "w").write("5")
if task == "solve":
    gs.solve(cov, rho, screen=False)
elif task == "select_ebic":
    gs.select_ebic(cov, len(samples), rhos=rhos)
else:
    gs.select_stars(samples, rhos=rhos, subsamples=2, standardize=True)
result = 1024e3 * (megabytes("VmHWM") - before) / samples.shape[1] ** 2
"""
PEERS = {
    "glassoFast": (
        "S <- crossprod(X) / nrow(X)",
        "x <- glassoFast(S, rho, thr = tolerance)$wi",
        (1e-1, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4),
    ),
    "BigQuic": (
        "",
        "x <- BigQuic(X, lambda = rho, numthreads = parallel::detectCores(), maxit = 50, epsilon = tolerance,"
        " use_ram = TRUE)$precision_matrices[[1]]",
        (1e-1, 1e-2, 1e-3, 1e-4, 1e-5),
    ),
}


def objective(samples, rho, rows, columns, values):
    """For the correlations of standardised samples, from the entries of a precision matrix."""
    x = scipy.sparse.coo_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)))
    x = (x + x.T) / 2
    try:
        logdet = 2 * np.log(np.diag(scipy.linalg.cholesky(x.toarray(), overwrite_a=True, check_finite=False))).sum()
    except np.linalg.LinAlgError:
        return -np.inf
    return logdet - (samples.T * (x @ samples.T)).sum() / len(samples) - rho * abs(x).sum()


def time_peer(name, samples, rho, reached, limit):
    """At the loosest tolerance that comes within the accuracy of what gs.solve reached, which favours the peer."""
    setup, call, tolerances = PEERS[name]
    code = f"""library({name}); {setup}
    seconds <- system.time({call})[["elapsed"]]
    x <- as(Matrix::Matrix(x, sparse = TRUE), "generalMatrix"); x <- Matrix::summary(x); i <- x$i; j <- x$j; v <- x$x"""
    for tolerance in tolerances:
        try:
            inputs = {"X": samples, "rho": rho, "tolerance": tolerance}
            # The allowance is for starting R, the covariance and the way back.
            (seconds,), *entries = run_r(
                code, inputs, ["seconds", "i", "j", "v"], limit + 2 + samples.shape[1] ** 2 / 1e7
            )
        except subprocess.TimeoutExpired:
            return Time(limit, ">")
        if reached - objective(samples, rho, *entries) <= ACCURACY * samples.shape[1]:
            return Time(seconds)
        if seconds > limit / 2:
            return Time(seconds, ">")
    return Time(np.inf, "inaccurate")


def problems():
    if cases := shared_cases():
        for name, rhos in GENES.items():
            yield from ((name, generated.standardised(cases.load(name).astype(float)), rho) for rho in rhos)
    for name, rhos in GENERATED.items():
        yield from ((name, getattr(generated, name)(10_000), rho) for rho in rhos)


def peers(options):
    names, ratios = list(filter(has_r_package, PEERS)), []
    print_header("data", "p", "rho", "edges a variable", "largest block", "bytes / p²", "gsics_jax", *names, "ratio")
    for name, samples, rho in (problem for problem in problems() if any(part in problem[0] for part in options.only)):
        ours, peak, edges, largest, reached = measure(SOLVE, samples=samples, rho=rho, tol=ACCURACY)
        times, limit = [], max(SLOWER * ours, LEAST_LIMIT)
        for peer in names:
            times.append(time_peer(peer, samples, rho, reached, min([limit, *(one.seconds for one in times)])))
        fastest = min(times, default=Time(np.nan))
        ratios.append(fastest.seconds / ours)
        print_row(
            name,
            samples.shape[1],
            rho,
            edges,
            f"{largest:.0%}",
            round(peak),
            ours,
            *times,
            Time(ratios[-1], fastest.note),
        )
    if names:
        print(f"\nGeometric mean {statistics.geometric_mean(ratios):.2f}, worst case {min(ratios):.2f}.")


def growth(_):
    print_header("p", "edges a variable", "first answer at the default tol, s", "bytes / p²")
    for size, rho in [(1000, 0.12), (3000, 0.145), (10_000, 0.16)]:
        seconds, peak, edges, *_ = measure(SOLVE, samples=generated.chain(size), rho=rho, tol=1e-9)
        print_row(size, edges, seconds, round(peak))


def selections(_):
    bytes_for = functools.partial(measure, SELECT, samples=generated.chain(4088), rho=0.16)
    print_header("p = 4,088", "bytes / p²")
    for task in ("solve", "select_ebic", "select_stars"):
        print_row(task, round(bytes_for(task=task)))


WIDE = """
before = megabytes("VmRSS")
open("/proc/self/clear_refs", "w").write("5")
start = time.perf_counter()
solution = gs.solve_sparse(samples, rho, penalize_diagonal=True, tol=tol * samples.shape[1])
taken, peak, largest = time.perf_counter() - start, 1024e3 * megabytes("VmHWM"), int(np.bincount(solution.labels).max())
assert solution.converged
edges = solution.precision.nnz / samples.shape[1] - 1
result = [edges, largest, peak / 1e9, (peak - 1024e3 * before) / largest**2, taken, solution.objective]
"""
WIDE_COLUMNS = ("edges a variable", "largest block", "peak, GB", "bytes an entry", "seconds")


def transcriptome(options):
    """Bioconductor's ALL: 128 samples of 12,625 probes, from Chiaretti and others (2004)."""
    if not has_r_package("ALL"):
        print("\nSkipped the transcriptome, which needs R's package ALL.")
        return
    (values,) = run_r("library(ALL); data(ALL); x <- Biobase::exprs(ALL)", {}, ["x"])
    samples, reached = generated.standardised(values.reshape(128, -1)), []
    print_header("ALL, rho = 0.6", *WIDE_COLUMNS)
    for commit in commits(options):
        reached.append(measure(WIDE, commit, samples=samples, rho=0.6, tol=ACCURACY))
        print_row(commit or "gsics_jax", *reached[-1][:-1])
    for peer in filter(has_r_package, PEERS):
        print_row(peer, *[""] * 4, time_peer(peer, samples, 0.6, reached[0][-1], 2 * SLOWER * reached[0][-2]))


def modules(_):
    print_header("p", "rho", *WIDE_COLUMNS)
    for size in (10_000, 40_000):
        print_row(size, 0.52, *measure(WIDE, samples=generated.modules(size), rho=0.52, tol=ACCURACY)[:-1])


if __name__ == "__main__":
    main(__doc__, peers, growth, selections, transcriptome, modules)
