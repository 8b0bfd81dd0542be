"""What the benchmarks share: the reference problems, timing, tables and calls to R."""

import functools
import importlib.util
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

SHARED = Path(__file__).resolve().parents[2] / "shared"
RESULTS = Path(__file__).parent / "results"


def _load(name):
    spec = importlib.util.spec_from_file_location(name, SHARED / f"{name}.py")
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


@functools.cache
def shared_cases():
    """The module `../shared/cases.py` with its `OPTIMA`, or None where that folder is absent."""
    if not (SHARED / "cases.py").exists():
        return None
    cases = _load("cases")
    cases.OPTIMA = json.loads((SHARED / "optima.json").read_text())
    return cases


@functools.cache
def shared_models():
    """The module `../shared/models.py`, which imports the cases."""
    return shared_cases() and _load("models")


def require_cases():
    cases = shared_cases()
    if cases is None:
        print(f"Skipped: this benchmark reads its data from {SHARED}, which is absent.")
        raise SystemExit(0)
    return cases


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def median_seconds(function, repeats=5):
    """The median of repeated calls, after one that compiles."""
    timed(function)
    return statistics.median(timed(function)[0] for _ in range(repeats))


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    cpu = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine())
    return f"{cpu}, {os.cpu_count()} cores, Python {platform.python_version()}, JAX {jax.__version__}"


def rounded(number):
    """To three digits."""
    return f"{float(f'{number:.3g}'):,.0f}" if 1000 <= number < 1e9 else f"{number:.3g}"


def print_row(*cells):
    """One row of a Markdown table."""
    print(
        "| " + " | ".join(rounded(cell) if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def print_header(*cells):
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


@functools.cache
def has_r_package(name):
    if not shutil.which("Rscript"):
        return False
    return subprocess.run(["Rscript", "-e", f"library({name})"], capture_output=True).returncode == 0


def run_r(code, inputs, outputs, timeout=None):
    """Run R code on named matrices or numbers, and return the named variables as flat arrays in R's column order."""
    with tempfile.TemporaryDirectory() as folder:
        lines = []
        for name, value in inputs.items():
            value = np.asarray(value, float)
            value.T.tofile(Path(folder) / name)
            lines.append(f'{name} <- readBin("{name}", "double", {value.size})')
            if value.ndim == 2:
                lines.append(f"dim({name}) <- c{value.shape}")
        lines += [code, *(f'writeBin(as.double({name}), "{name}.out")' for name in outputs)]
        (Path(folder) / "script.R").write_text("\n".join(lines))
        done = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True, timeout=timeout)
        if done.returncode:
            raise RuntimeError(f"R failed: {done.stderr}")
        return [np.fromfile(Path(folder) / f"{name}.out") for name in outputs]
