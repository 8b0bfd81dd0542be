import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gsics_jax as gs
from gsics_jax import export
from tests.reference import correlation

NAMES = ["a", "precision", "c", "alone"]
PRECISION = np.array([[4.0, -1, 0, 0], [-1, 1, 1.8, 0], [0, 1.8, 9, 0], [0, 0, 0, 1]])


@pytest.mark.parametrize(
    ("matrix", "names"),
    [
        (PRECISION, NAMES),
        (PRECISION.tolist(), np.array(NAMES)),
        (scipy.sparse.coo_array(PRECISION), iter(NAMES)),
        (pd.DataFrame(PRECISION, NAMES, NAMES), None),
    ],
)
def test_the_frame_lists_each_edge_once_from_the_strongest(matrix, names):
    expected = {"source": ["precision", "a"], "target": ["c", "precision"]}
    expected |= {"partial_correlation": [-0.6, 0.5], "precision": [1.8, -1.0]}
    pd.testing.assert_frame_equal(export.to_frame(matrix, names=names), pd.DataFrame(expected))


def test_the_graph_keeps_unconnected_nodes_and_has_positive_weights():
    graph = export.to_networkx(PRECISION, names=NAMES)
    assert list(graph) == NAMES and len(graph.edges) == 2
    assert graph["c"]["precision"] == pytest.approx({"partial_correlation": -0.6, "precision": 1.8, "weight": 0.6})


def test_a_solution_and_a_selection_export_their_own_partial_correlations():
    selection = gs.select_ebic(correlation(), 40, rhos=[0.2])
    frame = export.to_frame(selection)
    pd.testing.assert_frame_equal(frame, export.to_frame(selection.solution))
    rebuilt = np.zeros((6, 6))
    rebuilt[frame.source, frame.target] = frame.partial_correlation
    assert rebuilt.any()
    np.testing.assert_allclose(rebuilt, np.triu(selection.solution.partial_correlation, 1), rtol=1e-12)


def test_an_empty_graph_keeps_the_columns():
    assert export.to_frame(np.eye(3)).shape == (0, 4)


@pytest.mark.parametrize(
    ("matrix", "names", "message"),
    [
        (PRECISION, NAMES[:3], "3 names for 4 variables"),
        (PRECISION, list("abca"), "'a' is repeated"),
        (PRECISION * np.nan, None, "not finite"),
        (np.triu(PRECISION), None, "not symmetric"),
        (PRECISION - np.eye(4), None, "diagonal is not positive"),
        (np.stack([PRECISION] * 2), None, "one point of a path"),
        (pd.DataFrame(PRECISION, NAMES[::-1], NAMES), None, "another order"),
    ],
)
def test_bad_input_is_refused(matrix, names, message):
    with pytest.raises(ValueError, match=message):
        export.to_networkx(matrix, names=names)


def test_without_the_extra_the_package_imports_and_the_modules_name_it():
    script = """
import importlib, sys
sys.modules.update(pandas=None, networkx=None, matplotlib=None)
import gsics_jax
for name in ("export", "plot"):
    try:
        importlib.import_module("gsics_jax." + name)
    except ImportError as error:
        print(error)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert output.count("pip install 'gsics-jax[plot]'") == 2
