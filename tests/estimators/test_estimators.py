import inspect
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import sklearn
import sklearn.covariance as theirs
import sklearn.exceptions
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

import gsics_jax as gs
from gsics_jax import estimators
from gsics_jax.estimators import GraphicalLasso, GraphicalLassoCV, graphical_lasso
from tests.reference import P, correlation, cvxpy_solve, penalty, samples, some_zeros, symmetric
from tests.selection.data import chain_samples

DATA = samples(60) + 3
TIGHT = {"tol": 1e-9, "enet_tol": 1e-12, "max_iter": 2000}
NAMES = list("abcdef")


@pytest.mark.parametrize("name", sorted(set(estimators.__all__) & set(theirs.__all__)))
def test_takes_every_argument_of_scikit_learn_with_its_default(name):
    ours, original = (inspect.signature(getattr(module, name)).parameters for module in (estimators, theirs))
    assert list(ours)[: len(original)] == list(original)
    for key, parameter in original.items():
        assert (ours[key].kind, ours[key].default) == (parameter.kind, parameter.default)


@pytest.mark.parametrize("assume_centered", [False, True])
def test_fit_and_methods_match_scikit_learn(assume_centered):
    ours = GraphicalLasso(0.2, assume_centered=assume_centered).fit(DATA)
    original = theirs.GraphicalLasso(0.2, assume_centered=assume_centered, **TIGHT).fit(DATA)
    assert {key for key in vars(original) if key.endswith("_")} <= set(vars(ours))
    for key in ("location_", "precision_", "covariance_"):
        assert type(getattr(ours, key)) is np.ndarray and getattr(ours, key).flags.writeable
        np.testing.assert_allclose(getattr(ours, key), getattr(original, key), atol=1e-6)
    np.testing.assert_array_equal(ours.precision_ == 0, original.precision_ == 0)
    assert ours.costs_[-1][0] == pytest.approx(original.costs_[-1][0], abs=1e-7)
    assert 0 <= ours.gap_ < 1e-11
    other = samples(9, seed=1)
    assert ours.score(other) == pytest.approx(original.score(other), rel=1e-6)
    np.testing.assert_allclose(ours.mahalanobis(other), original.mahalanobis(other), rtol=1e-6)
    assert ours.error_norm(np.eye(P)) == pytest.approx(original.error_norm(np.eye(P)), rel=1e-6)


@pytest.mark.parametrize("alphas", [4, [0.3, 0.003, 0.1, 0.03, 0.01], [9.0, 7.0, 8.0]], ids=str)
@pytest.mark.parametrize("data", [DATA, chain_samples(80), chain_samples(40, strength=0.0)], ids=range(3))
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::sklearn.exceptions.ConvergenceWarning")
def test_cross_validation_matches_scikit_learn(data, alphas):
    ours = GraphicalLassoCV(alphas=alphas).fit(data)
    original = theirs.GraphicalLassoCV(alphas=alphas, **TIGHT).fit(data)
    assert ours.alpha_ == pytest.approx(original.alpha_, rel=1e-10)
    assert list(ours.cv_results_) == list(original.cv_results_)
    for key, expected in original.cv_results_.items():
        np.testing.assert_allclose(ours.cv_results_[key], expected, atol=1e-3)
    np.testing.assert_allclose(ours.precision_, original.precision_, atol=1e-6)
    np.testing.assert_array_equal(ours.selection_.scores, ours.cv_results_["mean_test_score"][:-1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_chooses_the_alpha_of_scikit_learn_on_wine():
    data, options = (
        scale(load_wine().data),
        {"alphas": np.geomspace(0.5, 0.01, 12), "cv": KFold(4, shuffle=True, random_state=0)},
    )
    assert GraphicalLassoCV(**options).fit(data).alpha_ == theirs.GraphicalLassoCV(**options).fit(data).alpha_


@pytest.mark.slow
def test_weights_zeros_and_bounds_match_cvxpy():
    cov, weights, bounds = correlation(), abs(symmetric()), (0.6, 2.0)
    expected, _ = cvxpy_solve(cov, 0.1 * weights + penalty(0.0, zeros=some_zeros()), bounds)
    _, precision = graphical_lasso(cov, 0.1, weights=weights, zeros=some_zeros(), bounds=bounds)
    np.testing.assert_allclose(precision, expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore::gsics_jax.SelectionWarning")
def test_other_criteria_match_the_functions():
    data, alphas = chain_samples(400), np.geomspace(0.9, 0.02, 8)
    model = GraphicalLassoCV(alphas=alphas, gamma=1.0, threshold=0.03, random_state=3).fit(data)
    for expected in [
        gs.select_ebic(np.cov(data.T, bias=True), len(data), rhos=alphas, gamma=1.0),
        gs.select_stars(data, rhos=alphas, threshold=0.03, seed=3),
    ]:
        model.set_params(criterion=expected.criterion).fit(data)
        assert model.alpha_ == expected.rho
        np.testing.assert_allclose(model.selection_.scores, expected.scores, rtol=1e-5)
        np.testing.assert_allclose(model.precision_, expected.solution.precision, atol=1e-4)
        assert not hasattr(model, "cv_results_")


def test_pipeline_and_grid_search_choose_as_with_scikit_learn():
    def search(model):
        grid = {"graphicallasso__alpha": [0.01, 0.1, 0.5]}
        return GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=3).fit(chain_samples(60))

    ours, original = search(GraphicalLasso()), search(theirs.GraphicalLasso(**TIGHT))
    assert ours.best_params_ == original.best_params_
    np.testing.assert_allclose(ours.cv_results_["mean_test_score"], original.cv_results_["mean_test_score"], rtol=1e-6)


def test_groups_reach_the_splitter():
    groups = np.arange(len(DATA)) % 3
    expected = GraphicalLassoCV(cv=list(GroupKFold(3).split(DATA, groups=groups))).fit(DATA)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = GraphicalLassoCV(cv=GroupKFold(3)).fit(DATA, groups=groups)
    np.testing.assert_array_equal(routed.cv_results_["split2_test_score"], expected.cv_results_["split2_test_score"])
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        GraphicalLassoCV(cv=GroupKFold(3)).fit(DATA, groups=groups)


@pytest.mark.parametrize("model", [GraphicalLasso(0.1), GraphicalLassoCV()], ids=repr)
def test_float32_frame_with_x64_off_is_fitted_in_float64_and_pickles(model):
    frame = pd.DataFrame(DATA.astype(np.float32), columns=NAMES)
    expected = clone(model).fit(frame.to_numpy(float))
    with jax.enable_x64(False):
        fitted = pickle.loads(pickle.dumps(clone(model).fit(frame)))
        assert not jax.config.jax_enable_x64
    assert list(fitted.feature_names_in_) == NAMES
    assert fitted.precision_.dtype == np.float64
    np.testing.assert_allclose(fitted.precision_, expected.precision_, atol=1e-9)
    if isinstance(model, GraphicalLassoCV):
        np.testing.assert_array_equal(fitted.selection_.solution.precision, fitted.precision_)
        assert fitted.selection_.solution.converged


@pytest.mark.parametrize("category", [gs.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning])
def test_stopping_early_warns_in_both_libraries_terms(category):
    with pytest.warns(category, match="max_iter=0") as caught:
        model = GraphicalLasso(0.2, max_iter=0).fit(DATA)
    assert caught[0].filename == __file__
    assert model.n_iter_ == 0
    assert 1e-4 < model.costs_[0][0] - GraphicalLasso(0.2).fit(DATA).costs_[0][0] <= model.gap_


@pytest.mark.parametrize("model", [GraphicalLasso(), GraphicalLassoCV()], ids=repr)
@pytest.mark.parametrize("error", [ValueError, FloatingPointError])
def test_a_constant_column_is_named(model, error):
    with pytest.raises(error, match="'c' has zero variance"):
        model.fit(pd.DataFrame(DATA, columns=NAMES).assign(c=0.1))


def test_a_failed_alpha_is_reported_and_not_chosen():
    with pytest.warns(gs.SelectionWarning, match=r"alpha = 0\.2 failed.*max_iter"):
        model = GraphicalLassoCV(alphas=[0.2, 50.0], max_iter=0).fit(DATA)
    assert model.alpha_ == 50
    assert model.cv_results_["mean_test_score"][1] == -np.inf
    assert list(model.selection_.failed) == [False, True]


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (GraphicalLasso(-1), "alpha"),
        (GraphicalLasso(np.nan), "alpha is NaN"),
        (GraphicalLasso(mode="fast"), "mode"),
        (GraphicalLasso(tol=0), "tol"),
        (GraphicalLasso(covariance="given"), "covariance"),
        (GraphicalLasso(covariance="precomputed"), "square"),
        (GraphicalLasso(zeros=np.eye(P, dtype=bool)), "diagonal"),
        (GraphicalLasso(zeros=pd.DataFrame(some_zeros(), NAMES[::-1], NAMES[::-1])), "another order"),
        (GraphicalLassoCV(zeros=np.eye(P, dtype=bool)), "diagonal"),
        (GraphicalLassoCV(weights=np.ones((2, 2))), "weights has shape"),
        (GraphicalLassoCV(alphas=1), "alphas"),
        (GraphicalLassoCV(alphas=[]), "alphas"),
        (GraphicalLassoCV(criterion="aic"), "criterion"),
    ],
)
def test_bad_parameters_are_named(model, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(pd.DataFrame(DATA, columns=NAMES))


def test_without_scikit_learn_only_the_estimators_fail_and_name_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import gsics_jax; print('core'); import gsics_jax.estimators"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "core\n"
    assert "gsics-jax[sklearn]" in done.stderr
