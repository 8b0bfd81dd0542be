"""Time gs.solve and its peers to within 1e-6 p of the optimum, each peer at the loosest tolerance that gets there."""

import argparse
import functools
import statistics
from typing import NamedTuple

import jax
import numpy as np

import gsics_jax as gs
from benchmarks.common import machine, median_seconds, print_header, print_row, require_cases
from benchmarks.generated import correlation
from benchmarks.peers import PEERS, r_blas
from tests.reference import ceiling, objective

ACCURACY = 1e-6
TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
ALWAYS_MEASURED = 4
"""A peer is followed until it is this many times slower than gs.solve, or for `--limit` seconds if that is longer."""


class Time(NamedTuple):
    seconds: float
    note: str = ""
    """`>` where the peer was stopped at `seconds`, or why it has no time."""

    def __str__(self):
        return f"{self.note} {self.seconds:.3g}".strip() if np.isfinite(self.seconds) else self.note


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


def split_cases(cases):
    """Whole data sets at penalties that split them."""

    def whole(name, rho):
        return lambda: cases.off_diagonal(cases.correlation(cases.load(name)), rho)

    return {f"{name}-{rho}": whole(name, rho) for name, rho in [("riboflavin", 0.9), ("srbct", 0.75), ("colon", 0.92)]}


def generated_cases():
    def drawn(size, rho):
        return correlation(size), rho * (1 - np.eye(size))

    return {
        f"drawn{size}-{rho}": functools.partial(drawn, size, rho) for size in (400, 1000) for rho in (0.3, 0.1, 0.03)
    }


SETS = {
    "speed": lambda: require_cases().SPEED,
    "other": lambda: other_cases(require_cases()),
    "split": lambda: split_cases(require_cases()),
    "generated": generated_cases,
}


def is_scalar(rho):
    return np.array_equal(rho, rho[0, 1] * (1 - np.eye(len(rho)))) if np.isfinite(rho).all() else False


def time_peer(peer, cov, rho, is_accurate, limit):
    if peer.needs_scalar_rho and not is_scalar(rho):
        return Time(np.inf, "n/a")
    note = "inaccurate"
    for tolerance in TOLERANCES:
        try:
            seconds, precision = peer.run(cov, rho, tolerance, 1, limit)
            if is_accurate((precision + precision.T) / 2):
                repeats = 0 if seconds[0] > 2 else 2 if seconds[0] > 0.3 else 6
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


def compare(name, cov, rho, peers, limit):
    size = len(cov)
    penalty = rho[0, 1] if is_scalar(rho) else rho
    optimum = ceiling(cov, rho, gs.solve(cov, penalty).dual)

    def is_accurate(precision):
        try:
            return optimum - objective(cov, rho, precision) <= ACCURACY * size
        except np.linalg.LinAlgError:
            return False

    ours = []
    for compiled in (False, True):
        solve = functools.partial(gs.solve, cov, penalty, tol=ACCURACY * size, compiled=compiled)
        ours.append(median_seconds(solve))
        if not is_accurate(solve().precision):
            raise RuntimeError(f"gs.solve missed the accuracy on {name}.")
    limit = max(limit, 2 * ALWAYS_MEASURED * ours[1])
    times = {peer: time_peer(PEERS[peer], cov, rho, is_accurate, limit) for peer in peers}
    fastest = min(times.values(), default=Time(np.nan))
    ratio = Time(fastest.seconds / ours[1], fastest.note)
    print_row(name, size, *ours, *times.values(), ratio)
    return ratio.seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=SETS, default="speed")
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the names of the cases to run")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--limit", type=float, default=30, help="seconds after which a peer is stopped")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    peers = [name for name in options.peers if PEERS[name].is_installed()]
    print(f"{machine()}. Missing peers: {', '.join(name for name in options.peers if name not in peers) or 'none'}.")
    if {"glassoFast", "QUIC", "glasso"} & set(peers):
        print(f"R's BLAS: {r_blas()}")

    problems = SETS[options.set]()
    print_header("case", "p", "plain", "compiled", *peers, "fastest peer / compiled")
    ratios = [
        compare(name, *build(), peers, options.limit)
        for name, build in problems.items()
        if any(part in name for part in options.only)
    ]
    if ratios := [ratio for ratio in ratios if np.isfinite(ratio)]:
        print(f"\nGeometric mean {statistics.geometric_mean(ratios):.2f}, worst case {min(ratios):.2f}.")


if __name__ == "__main__":
    main()
