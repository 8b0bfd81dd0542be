"""tune_rho against a 30-point grid, and what groups and a full matrix gain on untouched data.

    python -m benchmarks.tuning [stocks] [small]

Nothing here depends on the clock.
"""

import numpy as np

import gsics_jax as gs
from benchmarks.common import main, print_header, print_row, require_cases
from gsics_jax.learning import tune_rho

GRID_POINTS = 30


def thirds(data, seed):
    """Train, validation and test covariances, all centred and scaled by the first third. No seed keeps the order."""
    parts = np.array_split(data if seed is None else np.random.default_rng(seed).permutation(data), 3)
    mean, deviation = parts[0].mean(axis=0), parts[0].std(axis=0)
    return [np.asarray(gs.sample_covariance((part - mean) / deviation, assume_centered=True)) for part in parts]


def best_of_grid(train, validation):
    """The best likelihood on a log grid from the largest useful rho down to a hundredth of it."""
    solution, scores = None, {}
    for rho in abs(np.triu(train, 1)).max() * np.geomspace(1, 0.01, GRID_POINTS):
        solution = gs.solve(train, rho, init=solution, screen=False)
        scores[rho] = float(gs.log_likelihood(solution.precision, validation))
    return max(scores.items(), key=lambda item: item[1])


def splits(name, data, seeds):
    return {f"{name}, {'in order' if seed is None else f'shuffle {seed}'}": thirds(data, seed) for seed in seeds}


def compare_with_grid(problems):
    print_header("data", "grid's rho", "its likelihood", "tuned rho", "tuned minus grid", "solves", "target met")
    tuned = {}
    for name, (train, validation, test) in problems.items():
        rho, score = best_of_grid(train, validation)
        tuned[name] = result = tune_rho(train, validation, test=test)
        lead = -result.loss - score
        is_met = lead >= 0 and 3 * result.solves <= GRID_POINTS
        print_row(
            name, float(rho), f"{score:.4f}", result.rho, f"{lead:+.1e}", result.solves, "yes" if is_met else "no"
        )
    return tuned


def compare_with_scalar(problems, scalars, variants):
    print_header(
        "data", "scalar: test likelihood", *(f"{name}: test gain (validation gain, solves)" for name in variants)
    )
    for name, (train, validation, test) in problems.items():
        scalar, cells = scalars[name], []
        for options in variants.values():
            result = tune_rho(train, validation, test=test, **options)
            gain = result.test_log_likelihood - scalar.test_log_likelihood
            cells.append(f"{gain:+.2f} ({scalar.loss - result.loss:+.2f}, {result.solves})")
        print_row(name, f"{scalar.test_log_likelihood:.2f}", *cells)


def stocks(_):
    cases = require_cases()
    problems = splits("stocks", cases.stock_returns(), [None, 0, 1])
    scalars = compare_with_grid(problems)
    compare_with_scalar(problems, scalars, {"pairs of sectors": {"groups": cases.load("stocks", "sectors")}})


def small(_):
    cases = require_cases()
    """The first 25 variables of each data set, so that one compiled program serves all."""
    answers = cases.load("bfi")
    tables = {
        "stocks": cases.stock_returns(),
        "fmri": cases.load("fmri_aal90"),
        "bfi": answers[np.isfinite(answers).all(axis=1)][:300],
        "amgut": np.log1p(cases.load("amgut")),
        "riboflavin": cases.load("riboflavin"),
    }
    problems = {}
    for name, table in tables.items():
        problems |= splits(f"{name} (25)", table[:, :25], [0, 1])
    variants = {"full matrix": {"groups": "entries"}, "no guard": {"groups": "entries", "spread": np.inf}}
    compare_with_scalar(problems, compare_with_grid(problems), variants)


if __name__ == "__main__":
    main(__doc__, stocks, small)
