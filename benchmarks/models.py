"""The joint and latent models beside GGLasso, their growth with K, and what reweighting gains."""

import contextlib
import io
import statistics
import tracemalloc
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import gsics_jax as gs
from benchmarks.common import main, print_header, print_row, require_cases, shared_models, timed

ACCURACY = 1e-6
"""Per variable, the distance from the optimum that a timed setting must come within."""
OUR_TOLS = 10.0 ** np.arange(-1, -7.5, -0.5)
"""Per variable, from the loosest."""
MOST_PEER_STEPS = 3000


def coupling_for(strength, pairs, count):
    return gs.Group(strength) if pairs is None else gs.Fused(strength, "all" if len(pairs) >= count else "consecutive")


class _Accurate(Exception):
    pass


@contextlib.contextmanager
def _quiet():
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        yield


def _symmetric(matrix):
    return (matrix + matrix.mT) / 2


def _joint_case(models, name):
    """Our solve at a tol, GGLasso's module and solve of some steps, the objective, and the variables in all."""
    from gglasso.solver import admm_solver

    covs, rho, strength, pairs = case = models.JOINT[name]()
    coupling, start = coupling_for(strength, pairs, len(covs)), np.broadcast_to(np.eye(len(rho)), covs.shape)

    def theirs(steps):
        kind = "GGL" if pairs is None else "FGL"
        admm_solver.ADMM_MGL(covs, rho[0, 1], strength[0, 1], kind, start.copy(), max_iter=steps, tol=0, rtol=0)

    def objective(sparse, _=None):
        return models.joint_objective(*case, sparse)

    peer = None if getattr(coupling, "pairs", None) == "all" else (admm_solver, theirs)
    return lambda tol: gs.solve_joint(covs, rho, coupling, tol=tol), peer, objective, covs[..., 0].size


def _latent_case(models, name):
    from gglasso.solver import single_admm_solver

    cov, rho, mu = case = models.LATENT[name]()

    def theirs(steps):
        single_admm_solver.ADMM_SGL(
            cov, rho[0, 1], np.eye(len(cov)), max_iter=steps, tol=0, rtol=0, latent=True, mu1=mu
        )

    def objective(sparse, low_rank):
        return models.latent_objective(*case, np.asarray(sparse), np.asarray(low_rank))

    return lambda tol: gs.solve_latent(*case, tol=tol), (single_admm_solver, theirs), objective, len(cov)


def _fewest_steps(module, solve, is_accurate):
    """No tolerance of GGLasso's can do better than to stop at its first accurate step, which is watched for here."""
    criterion, steps = module.ADMM_stopping_criterion, []

    def watch(omega, before, theta, low_rank, *others):
        steps.append(None)
        if is_accurate(_symmetric(theta), _symmetric(low_rank)):
            raise _Accurate
        return criterion(omega, before, theta, low_rank, *others)

    module.ADMM_stopping_criterion = watch
    try:
        solve(MOST_PEER_STEPS)
    except _Accurate:
        return len(steps)
    finally:
        module.ADMM_stopping_criterion = criterion
    raise RuntimeError(f"GGLasso was not accurate within {MOST_PEER_STEPS} steps.")


def _seconds(function, repeats):
    return statistics.median(timed(function)[0] for _ in range(repeats))


def _compare(ours, peer, objective, size, repeats):
    default_seconds, best = timed(lambda: ours(None))

    def is_accurate(*parts):
        return float(best.objective) + float(best.gap) - objective(*parts) <= ACCURACY * size

    for tol in OUR_TOLS * size:
        if is_accurate((solution := ours(tol)).graph_precision, getattr(solution, "low_rank", None)):
            break
    seconds = _seconds(lambda: ours(tol), repeats)
    if peer is None:
        return default_seconds, seconds, int(solution.steps), "", "", ""
    with _quiet():
        with threadpool_limits(1):
            steps = _fewest_steps(*peer, is_accurate)
            alone = _seconds(lambda: peer[1](steps), repeats)
        # On small matrices more threads slow it down, so it gets the better of the two.
        peer_seconds = min(alone, _seconds(lambda: peer[1](steps), repeats))
    return default_seconds, seconds, int(solution.steps), peer_seconds, steps, peer_seconds / seconds


def speed(options):
    require_cases()
    models, ratios = shared_models(), []
    print_header("case", "default tol (s)", "ours (s)", "steps", "GGLasso (s)", "steps", "ratio")
    for names, build in [(models.JOINT, _joint_case), (models.LATENT, _latent_case)]:
        for name in (name for name in names if any(part in name for part in options.only)):
            row = _compare(*build(models, name), options.repeats)
            print_row(name if build is _joint_case else f"{name}-latent", *row)
            ratios += filter(None, row[-1:])
    print(f"\nThe geometric mean of the ratios is {statistics.geometric_mean(ratios):.3g}.")


def _truth(rng, size):
    """A precision with about two edges for each variable, whose inverse is a correlation matrix."""
    edges = np.triu(rng.random((size, size)) < 4 / size, 1) * rng.uniform(0.3, 1, (size, size))
    edges *= rng.choice([-1, 1], (size, size))
    precision = edges + edges.T + (0.5 - np.linalg.eigvalsh(edges + edges.T)[0]) * np.eye(size)
    return precision * np.sqrt(np.outer(*[np.diag(np.linalg.inv(precision))] * 2))


def _sample_covariance(rng, precision, count):
    table = rng.multivariate_normal(np.zeros(len(precision)), np.linalg.inv(precision), count, method="cholesky")
    return table.T @ table / count


def growth(options):
    """The graph changes every five matrices. The group's strength grows as the root of K, which keeps its effect."""
    print_header("coupling", "K", "seconds", "steps", "peak MB", "seconds over K = 10", "memory over K = 10")
    for name in ("group", "fused"):
        first = None
        for count in (10, 100):
            rng = np.random.default_rng(0)
            common = _truth(rng, 60)
            truths = [0.7 * common + 0.3 * _truth(rng, 60) for _ in range(count // 5)]
            covs = np.stack([_sample_covariance(rng, truths[k // 5], 100) for k in range(count)])
            coupling = gs.Group(0.05 * count**0.5) if name == "group" else gs.Fused(0.1)
            seconds = _seconds(lambda: gs.solve_joint(covs, 0.05, coupling), options.repeats)  # noqa: B023
            tracemalloc.start()  # After those solves, so that a first call's imports do not count.
            steps, peak = int(gs.solve_joint(covs, 0.05, coupling).steps), tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            first = first or (seconds, peak)
            print_row(name, count, seconds, steps, peak, seconds / first[0], peak / first[1])


def recovery(_):
    """Each method's rho is chosen on held-out samples. The adaptive lasso's pilot is the lasso so chosen."""
    size, rhos = 50, np.geomspace(0.4, 0.002, 20)
    print_header("samples", "penalty", "true edges found", "false edges", "F1", "relative error")
    for count in (100, 400):
        rows = {name: [] for name in ("lasso", "adaptive", "scad", "mcp")}
        for seed in range(10):
            rng = np.random.default_rng([1, seed])
            truth, pilot = _truth(rng, size), None
            cov, held_out = _sample_covariance(rng, truth, count), _sample_covariance(rng, truth, count)
            for name, found in rows.items():
                options = {"tol": 1e-6, "pilot": pilot if name == "adaptive" else None}
                fits = [
                    gs.solve(cov, rho) if name == "lasso" else gs.solve_reweighted(cov, rho, name, **options)
                    for rho in (rhos if name == "adaptive" else rhos[rhos > 0.025])
                ]
                best = max(fits, key=lambda fit: float(gs.log_likelihood(fit.precision, held_out)))
                pilot, precision = pilot or best, np.asarray(best.precision)
                is_found, is_true = np.triu(precision, 1) != 0, np.triu(truth, 1) != 0
                hits, error = (is_found & is_true).sum(), np.linalg.norm(precision - truth) / np.linalg.norm(truth)
                found.append(
                    [hits / is_true.sum(), is_found.sum() - hits, 2 * hits / (is_found.sum() + is_true.sum()), error]
                )
        for name, found in rows.items():
            print_row(count, name, *np.mean(found, axis=0))


if __name__ == "__main__":
    main(__doc__, speed, growth, recovery, repeats={"type": int, "default": 3})
