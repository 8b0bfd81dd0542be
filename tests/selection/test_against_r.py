"""The criteria against the R packages that people know them from."""

import numpy as np
import pytest
from sklearn.datasets import load_wine

import gsics_jax as gs
from benchmarks.common import has_r_package, run_r

pytestmark = pytest.mark.slow


def require(package):
    if not has_r_package(package):
        pytest.skip(f"R's {package} is absent")


def test_ebic_on_bfi_matches_qgraph(cases):
    require("qgraph")
    data = cases.load("bfi")
    data = data[~np.isnan(data).any(axis=1)]
    cov = np.corrcoef(data.T)
    code = """
        # Without `threshold`, R would read `thr` as short for it.
        fit <- qgraph::EBICglasso(S, n, returnAllResults = TRUE, threshold = FALSE, thr = 1e-10)
        rhos <- rev(fit$lambda); ebic <- rev(fit$ebic); net <- fit$optnet
    """
    rhos, ebic, net = run_r(code, {"S": cov, "n": len(data)}, ["rhos", "ebic", "net"])
    selection = gs.select_ebic(cov, len(data), rhos=gs.rho_grid(cov, count=100), tol=1e-12)
    np.testing.assert_allclose(selection.rhos, rhos)
    assert selection.index == ebic.argmin()
    # qgraph leaves out the density's constant. At the first rho its rounding may keep the last edge alive.
    np.testing.assert_allclose(selection.scores[1:] - data.size * np.log(2 * np.pi), ebic[1:], atol=0.05)
    partial = np.asarray(selection.solution.partial_correlation) - np.eye(len(cov))
    np.testing.assert_allclose(partial.ravel(), net, atol=1e-5)
    np.testing.assert_array_equal(partial.ravel() != 0, net != 0)


def test_stars_matches_huge_on_the_same_subsamples():
    require("huge")
    data, rhos = load_wine().data, np.geomspace(0.9, 0.1, 12)
    code = """
        fit <- huge::huge(X, lambda = rhos, method = "glasso", verbose = FALSE)
        set.seed(1); chosen <- huge::huge.select(fit, criterion = "stars", verbose = FALSE)
        n <- nrow(X); set.seed(1); draws <- replicate(20, sample(n, floor(n * (10 * sqrt(n) / n))))
        scores <- chosen$variability; index <- chosen$opt.index; precision <- chosen$opt.icov
    """
    draws, scores, index, precision = run_r(code, {"X": data, "rhos": rhos}, ["draws", "scores", "index", "precision"])
    subsamples = draws.astype(int).reshape(20, -1) - 1
    selection = gs.select_stars(data, rhos=rhos, subsamples=subsamples, standardize=True, penalize_diagonal=True)
    np.testing.assert_allclose(2 * selection.scores, scores, atol=3e-3)
    assert selection.index == index[0] - 1
    np.testing.assert_allclose(np.ravel(selection.solution.precision), precision, atol=1e-3)


@pytest.mark.parametrize(
    ("package", "call", "penalize_diagonal"),
    [
        ("glasso", "glasso::glasso(S, 0.2, thr = 1e-9)$wi", True),
        ("glasso", "glasso::glasso(S, 0.2, thr = 1e-9, penalize.diagonal = FALSE)$wi", False),
        ("glassoFast", "glassoFast::glassoFast(S, 0.2, thr = 1e-9)$wi", True),
        ("huge", "huge::huge(S, 0.2, method = 'glasso', verbose = FALSE)$icov[[1]]", True),
    ],
)
def test_the_documented_convention_for_the_diagonal(package, call, penalize_diagonal):
    require(package)
    cov = np.corrcoef(load_wine().data.T)
    cov = (cov + cov.T) / 2
    (expected,) = run_r(f"X <- {call}", {"S": cov}, ["X"])
    ours = gs.path(cov, [0.2], weights=np.ones_like(cov) - np.eye(len(cov)) * (not penalize_diagonal))
    np.testing.assert_allclose(np.ravel(ours.precision), expected, atol=1e-3)
