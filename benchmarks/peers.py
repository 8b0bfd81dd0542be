"""The other solvers, each as a function `(cov, rho, tolerance, repeats, limit) -> (seconds, precision)`.

Each runs in a process of its own, so that one that never ends can be stopped. The seconds are those of the solver's
call alone, one for each repeat.
"""

import contextlib
import functools
import importlib.util
import io
import multiprocessing
import subprocess
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.common import has_r_package, run_r

KNOWN_ZERO_PENALTY = 1e6
"""Stands in for infinity, as the documentation of R's glasso does."""


class Peer(NamedTuple):
    is_installed: Callable[[], bool]
    run: Callable
    needs_scalar_rho: bool = False
    has_tolerance: bool = True


def _in_r(package, call):
    def run(cov, rho, tolerance, repeats, limit):
        code = f"""library({package}); seconds <- numeric(repeats)
        for (i in seq_len(repeats)) {{ gc(); start <- Sys.time(); x <- {call}
          seconds[i] <- as.numeric(Sys.time() - start, units = "secs") }}"""
        inputs = {"S": cov, "rho": np.minimum(rho, KNOWN_ZERO_PENALTY), "tolerance": tolerance, "repeats": repeats}
        try:
            seconds, precision = run_r(code, inputs, ["seconds", "x"], timeout=repeats * limit + 2)
        except subprocess.TimeoutExpired:
            raise TimeoutError from None
        return list(seconds), precision.reshape(cov.shape)

    return Peer(lambda: has_r_package(package), run)


def sklearn_precision(cov, rho, tolerance):
    from sklearn.covariance import graphical_lasso

    # With the default enet_tol, its outer loop often cannot reach tol and runs to max_iter.
    return graphical_lasso(cov, rho, tol=tolerance, enet_tol=min(1e-4 * tolerance, 1e-6), max_iter=1000)[1]


def _gglasso(cov, rho, tolerance):
    from gglasso.solver.single_admm_solver import block_SGL

    with contextlib.redirect_stdout(io.StringIO()):
        return block_SGL(cov, rho, np.eye(len(cov)), tol=tolerance / 100, rtol=tolerance, max_iter=5000)["Theta"]


def _pyhuge(cov, rho, _):
    """Its C++ routine, without its checks. It penalises the diagonal, which is taken off cov beforehand."""
    from pyhuge.core import _CPP

    return _CPP.hugeglasso(cov - rho * np.eye(len(cov)), np.array([rho]), False, False)["icov"][0]


def _repeat(solver, cov, rho, tolerance, repeats):
    warnings.simplefilter("ignore")
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        precision = solver(cov, rho, tolerance)
        seconds.append(time.perf_counter() - start)
    return seconds, precision


@functools.cache
def _worker(solver):
    """Imports and just-in-time compilation happen here, off the clock."""
    pool = multiprocessing.get_context("spawn").Pool(1)
    pool.apply(_repeat, (solver, 0.5 + 0.5 * np.eye(3), 0.1, 1e-3, 1))
    return pool


def _in_python(module, solver):
    def run(cov, rho, tolerance, repeats, limit):
        pool = _worker(solver)
        try:
            return pool.apply_async(_repeat, (solver, cov, rho[0, 1], tolerance, repeats)).get(repeats * limit)
        except multiprocessing.TimeoutError:
            pool.terminate()
            _worker.cache_clear()
            raise TimeoutError from None

    return Peer(lambda: importlib.util.find_spec(module) is not None, run, needs_scalar_rho=True)


PEERS = {
    "glassoFast": _in_r("glassoFast", "glassoFast(S, rho, thr = tolerance)$wi"),
    "QUIC": _in_r("QUIC", "QUIC(S, rho, tol = tolerance, msg = 0)$X"),
    "glasso": _in_r("glasso", "glasso(S, rho, thr = tolerance)$wi"),
    "pyhuge": _in_python("pyhuge", _pyhuge)._replace(has_tolerance=False),
    "scikit-learn": _in_python("sklearn", sklearn_precision),
    "GGLasso": _in_python("gglasso", _gglasso),
}


def r_blas():
    return subprocess.run(["Rscript", "-e", "cat(sessionInfo()$BLAS)"], capture_output=True, text=True).stdout
