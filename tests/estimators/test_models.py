"""The joint and the latent estimator, and their graphs as tables and pictures."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.utils.estimator_checks import check_estimator

import gsics_jax as gs
from gsics_jax import export, plot
from gsics_jax.estimators import JointGraphicalLasso, LatentGraphicalLasso
from tests.reference import samples

DATA = pd.DataFrame(samples(90) + 5, columns=list("abcdef"))
LABELS = np.random.default_rng(0).permutation(np.repeat(["x", "y", "z"], [20, 30, 40]))


def test_the_joint_fit_and_its_score():
    model = pickle.loads(pickle.dumps(JointGraphicalLasso(0.1, 0.2, coupling="fused").fit(DATA, LABELS)))
    parts = [DATA[group == LABELS] for group in "xyz"]
    expected = gs.solve_joint([part.cov(ddof=0) for part in parts], 0.1, gs.Fused(0.2), shares=[2 / 3, 1, 4 / 3])
    np.testing.assert_allclose(model.precision_, expected.precision, atol=1e-7)
    densities = [
        multivariate_normal(part.mean(), cov).logpdf(part) for part, cov in zip(parts, model.covariance_, strict=True)
    ]
    assert model.score(DATA, LABELS) == pytest.approx(np.concatenate(densities).mean())
    assert model.score(parts[1], ["y"] * 30) == pytest.approx(densities[1].mean())
    with pytest.raises(ValueError, match="'w', which fit did not see"):
        model.score(DATA, ["w"] * 90)


def test_categories_give_the_order_of_the_chain():
    model = JointGraphicalLasso(0.1, 0.2, coupling="fused")
    model.fit(DATA, pd.Series(pd.Categorical(LABELS, ["y", "unused", "z", "x"])))
    assert model.groups_.tolist() == ["y", "z", "x"]
    ordered = model.precision_
    np.testing.assert_allclose(ordered, model.fit(DATA, pd.Series(LABELS).map({"y": 0, "z": 1, "x": 2})).precision_)


def test_a_grid_search():
    search = GridSearchCV(JointGraphicalLasso(0.02), {"strength": [0.0, 0.3]}, cv=StratifiedKFold(3))
    assert search.fit(DATA, LABELS).best_params_ == {"strength": 0.3}


def test_the_latent_fit():
    model = LatentGraphicalLasso(0.1, rank=2).fit(DATA)
    expected = gs.solve_latent(DATA.cov(ddof=0), 0.1, model.mu_)
    assert model.rank_ == np.linalg.matrix_rank(model.low_rank_) == 2
    np.testing.assert_allclose(model.sparse_, expected.sparse, atol=1e-4)
    assert model.score(DATA) == pytest.approx(multivariate_normal(DATA.mean(), model.covariance_).logpdf(DATA).mean())
    edges = export.to_frame(model)
    assert len(edges) == np.triu(expected.support, 1).sum() < 15
    pd.testing.assert_frame_equal(edges, export.to_frame(expected), atol=1e-4)


def test_faults_are_told_in_the_terms_of_the_estimator():
    with pytest.raises(FloatingPointError, match=r"variable 'c' of group 'y' has zero variance.* Remove it\.$"):
        JointGraphicalLasso().fit(DATA.assign(c=DATA.c.where(LABELS != "y", 1)), LABELS)
    with pytest.raises(ValueError, match="'w' has 1 sample"):
        JointGraphicalLasso().fit(DATA, ["w", *LABELS[1:]])
    with pytest.raises(ValueError, match="missing label"):
        JointGraphicalLasso().fit(DATA, [None, *LABELS[1:]])
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        LatentGraphicalLasso(max_iter=0).fit(DATA)


def test_the_graphs_side_by_side():
    model = JointGraphicalLasso(0.3, 0.1).fit(DATA, LABELS)
    panels, edges = plot.graphs(model, figure=Figure()), export.to_frame(model)
    assert [ax.get_title() for ax in panels] == ["x", "y", "z"] == edges.graph.unique().tolist()
    scales = []
    for ax, (_, own) in zip(panels, edges.groupby("graph"), strict=True):
        lines, nodes = ax.collections
        np.testing.assert_array_equal(nodes.get_offsets(), panels[0].collections[1].get_offsets())
        assert len(lines.get_segments()) == len(own)
        scales.append(max(lines.get_linewidths()) / own.partial_correlation.abs().max())
    np.testing.assert_allclose(scales, scales[0])
    with pytest.raises(ValueError, match=r"use plot\.graphs"):
        plot.graph(model)
    with pytest.raises(ValueError, match="a title of its own"):
        plot.graphs(model, titles=["x", "y"])


@pytest.mark.slow
@pytest.mark.parametrize("model", [JointGraphicalLasso(), LatentGraphicalLasso()], ids=["joint", "latent"])
def test_the_checks_of_scikit_learn(model):
    check_estimator(model)
