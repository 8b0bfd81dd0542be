"""Every public function and class has an example in its docstring, and it runs. `gs`, `np` and `jax` are imported."""

import doctest
import importlib
import inspect

import jax
import numpy as np
import pytest

import gsics_jax as gs
from tests.test_public_surface import MODULES

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (importlib.import_module("gsics_jax" + suffix) for suffix in MODULES)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
COMPILING = (
    "ANS",
    "ASPG",
    "accelerator_branch",
    "tune_joint",
    "tune_latent",
    "tune_rho",
    "Tuning",
    "mean_value_and_grad",
)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * name.endswith(COMPILING)) for name in PUBLIC]
)
def test_the_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"gs": gs, "np": np, "jax": jax}, name, None, 0)
    # As a user would start.
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        results = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert results.attempted and not results.failed
