"""scikit-learn's own checks, and its installed tests of the graphical lasso, run against these estimators."""

import importlib.util
import inspect
import itertools

import pytest
from sklearn.utils.estimator_checks import check_estimator

from gsics_jax import estimators

pytestmark = pytest.mark.slow

# docs/from-sklearn-and-r.md explains each of these.
DIFFERENCES = {"test_graphical_lasso_n_iter": "it converges before the cap that the test expects it to reach"}


def load_upstream():
    """A private copy of the module, with its three names bound to this library's."""
    try:
        spec = importlib.util.find_spec("sklearn.covariance.tests.test_graphical_lasso")
    except ModuleNotFoundError:
        spec = None
    if spec is None:
        pytest.skip("scikit-learn was installed without its tests", allow_module_level=True)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    for name in ("GraphicalLasso", "GraphicalLassoCV", "graphical_lasso"):
        assert hasattr(module, name)
        setattr(module, name, getattr(estimators, name))
    return module


def parameter_sets(function):
    choices = []
    for mark in getattr(function, "pytestmark", []):
        if mark.name == "parametrize":
            names, values = mark.args
            names = [name.strip() for name in names.split(",")] if isinstance(names, str) else names
            choices.append([dict(zip(names, value if names[1:] else [value], strict=True)) for value in values])
    for parts in itertools.product(*choices):
        arguments = {name: value for part in parts for name, value in part.items()}
        if "global_random_seed" in inspect.signature(function).parameters:
            arguments["global_random_seed"] = 42
        yield arguments


def upstream_cases():
    for name, function in vars(load_upstream()).items():
        if name.startswith("test_"):
            marks = [pytest.mark.xfail(reason=DIFFERENCES[name], raises=AssertionError)] if name in DIFFERENCES else []
            for number, arguments in enumerate(parameter_sets(function)):
                yield pytest.param(function, arguments, id=f"{name}-{number}", marks=marks)


@pytest.mark.parametrize(("function", "arguments"), list(upstream_cases()))
def test_scikit_learns_own(function, arguments):
    function(**arguments)


@pytest.mark.filterwarnings("ignore::gsics_jax.SelectionWarning", "ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [estimators.GraphicalLasso(), estimators.GraphicalLassoCV(), estimators.GraphicalLassoCV(criterion="ebic")],
    ids=repr,
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert [(result["check_name"], result["exception"]) for result in results if result["status"] == "failed"] == []
    assert sum(result["status"] == "passed" for result in results) > 30
