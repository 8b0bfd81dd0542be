"""Measuring in a new process, with this checkout's package or that of an earlier commit."""

import atexit
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]

PROLOGUE = """
import json, statistics, sys, time, warnings
# An editable install would take precedence over PYTHONPATH.
sys.meta_path[:] = [finder for finder in sys.meta_path if "ScikitBuild" not in type(finder).__name__]
import jax, numpy as np
import gsics_jax as gs
jax.config.update("jax_enable_x64", {x64})
warnings.simplefilter("ignore")
jax.devices()
globals().update({{name: value if value.ndim else value.item() for name, value in np.load("inputs.npz").items()}})

def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start

def repeated(function, count=5):
    seconds(function)
    return statistics.median(seconds(function) for _ in range(count))

def megabytes(field):
    return int(next(line for line in open("/proc/self/status") if line.startswith(field)).split()[1]) / 1000
"""


@functools.cache
def package_at(commit):
    """The folder that holds the package of `commit`, or of this checkout for None."""
    if commit is None:
        return ROOT
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    archive = subprocess.run(["git", "archive", commit, "gsics_jax"], cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return Path(folder)


def run_python(arguments, folder, commit=None, timeout=None):
    """With no compilation cache on disk."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(package_at(commit)), "XDG_CACHE_HOME": str(folder)}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True, timeout=timeout
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def measure(code, commit=None, *, x64=True, timeout=None, **inputs):
    """The value of `result` after `code` has run, with `inputs` and the names of `PROLOGUE` at hand."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "inputs.npz", **inputs)
        program = f"{PROLOGUE.format(x64=x64)}\n{code}\nprint(json.dumps(result))"
        return json.loads(run_python(["-c", program], folder, commit, timeout).splitlines()[-1])


def add_options(parser, parts):
    parser.add_argument("--baseline", metavar="COMMIT", help="also measure the package of this commit")
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
