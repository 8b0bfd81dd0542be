"""Choosing the two penalties of a joint or a latent model."""

import numpy as np
import pytest

import gsics_jax as gs
from gsics_jax import learning

P = 8
CHAIN = np.eye(P) - 0.4 * (np.eye(P, k=1) + np.eye(P, k=-1))
COUNTS = np.array([150, 300, 450])


def covariance(truth, count, seed):
    table = np.random.default_rng(seed).multivariate_normal(np.zeros(len(truth)), truth, count)
    return table.T @ table / count


def groups(seed, counts=COUNTS):
    return np.stack([covariance(np.linalg.inv(CHAIN), count, [seed, k]) for k, count in enumerate(counts)])


def with_factor(count, seed):
    return covariance(np.linalg.inv(CHAIN) + 2, count, seed)


def fit(precision, cov):
    return np.linalg.slogdet(precision)[1] - (precision * cov).sum(axis=(-2, -1)) - P * np.log(2 * np.pi)


@pytest.mark.parametrize("name", ["group", "fused", "fused-all"])
def test_the_joint_ebic_is_its_formula(name):
    covs = groups(0)
    chosen = gs.select_joint_ebic(covs, COUNTS, name, rhos=[0.02, 0.1, 0.6], strengths=[0.02, 0.3], gamma=0.25)
    assert len(set(zip(chosen.rhos, chosen.weights, strict=True))) == 6
    for rho, strength, score in zip(chosen.rhos, chosen.weights, chosen.scores, strict=True):
        coupling = {"group": gs.Group(strength), "fused": gs.Fused(strength), "fused-all": gs.Fused(strength, "all")}
        x = np.asarray(gs.solve_joint(covs, rho, coupling[name], shares=COUNTS / 300).precision)
        columns = x[:, *np.triu_indices(P, 1)].T.tolist()
        if name == "fused":
            columns = [
                [now for before, now in zip([0, *column], column, strict=False) if now != before] for column in columns
            ]
        free = sum(np.count_nonzero(list(set(column)) if name == "fused-all" else column) for column in columns)
        assert score == pytest.approx(free * (np.log(300) + np.log(P)) - COUNTS @ fit(x, covs), abs=0.05)
    assert chosen.scores[chosen.index] == chosen.scores.min()


@pytest.mark.parametrize("name", ["group", "fused"])
def test_the_default_grid_finds_a_common_chain(name):
    support = np.asarray(gs.select_joint_ebic(groups(1), COUNTS, name).solution.support)
    assert support[:, CHAIN != 0].all() and support[:, CHAIN == 0].mean() < 0.35


def test_the_latent_ebic_finds_the_factor():
    cov = with_factor(3000, 0)
    chosen = gs.select_latent_ebic(cov, 3000)
    solution = chosen.solution
    assert int(solution.rank) == 1 and np.asarray(solution.support)[CHAIN != 0].all()
    edges = np.triu(solution.support, 1).sum()
    expected = (
        edges * (np.log(3000) + 2 * np.log(P)) + P * np.log(3000) - 3000 * fit(np.asarray(solution.precision), cov)
    )
    assert chosen.scores[chosen.index] == pytest.approx(expected)
    at_rank = gs.select_latent_ebic(cov, 3000, rank=2, rhos=[0.3, 0.1, 0.03, 0.01, 0.003])
    assert int(gs.solve_latent(cov, at_rank.rho, at_rank.weight).rank) == 2


def test_failed_points_are_reported_and_not_chosen():
    covs = groups(0, [3, 40])
    with pytest.warns(gs.SelectionWarning, match=r"1 of 4 points failed.*covs\[0\] is singular"):
        chosen = gs.select_joint_ebic(covs, [3, 40], rhos=[0, 0.2], strengths=[0, 0.2])
    assert chosen.failed.sum() == 1 and not chosen.failed[chosen.index]
    with pytest.raises(ValueError, match="every point of the grid failed"):
        gs.select_joint_ebic(covs, [3, 40], rhos=[0], strengths=[0])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: gs.select_joint_ebic(groups(0), [10, 10]), "n_samples"),
        (lambda: gs.select_joint_ebic(groups(0), 10, "chain"), "coupling must be one of"),
        (lambda: gs.select_joint_ebic(groups(0), 10, strengths=[-1]), "strengths must be"),
        (lambda: gs.select_joint_ebic(groups(0) * np.nan, 10), r"covs\[0\]\[0, 0\] is NaN"),
        (lambda: gs.select_latent_ebic(CHAIN, 10, mus=[1], rank=1), "not both"),
        (lambda: gs.select_latent_ebic(CHAIN, 10, bounds=(0, 1)), "Unexpected option 'bounds'"),
        (lambda: learning.tune_joint(groups(0), groups(1)[:2]), "validation has shape"),
        (lambda: learning.tune_latent(CHAIN, CHAIN, start=(0, 1)), "start must be"),
    ],
)
def test_faults(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fused", "latent"])
def test_the_gradient_does_as_well_as_a_grid(name):
    if name == "latent":
        train, validation = with_factor(40, 0), with_factor(400, 1)
        tuned, solve = learning.tune_latent(train, validation), lambda *pair: gs.solve_latent(train, *pair)
    else:
        train, validation = groups(0, [25] * 3), groups(1)
        tuned = learning.tune_joint(train, validation, name)

        def solve(rho, strength):
            return gs.solve_joint(train, rho, gs.Fused(strength))

    def score(*pair):
        return fit(np.asarray(solve(*pair).precision), validation).mean() / 2

    axis = np.geomspace(0.02, 2, 9)
    assert tuned.scores[tuned.index] == pytest.approx(score(tuned.rho, tuned.weight), abs=1e-4)
    assert tuned.scores[tuned.index] > max(score(rho, weight) for rho in axis for weight in axis) - 2e-3
    assert len(tuned.scores) < 30
