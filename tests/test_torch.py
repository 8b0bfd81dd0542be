"""The PyTorch front end. CI installs torch for these, and the README's test command does not."""

import doctest
import io
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import gsics_jax as gs
from tests.reference import P, correlation, penalty, some_zeros, symmetric
from tests.test_public_surface import describe

torch = pytest.importorskip("torch")
gt = pytest.importorskip("gsics_jax.torch")
pytestmark = pytest.mark.slow

COVS = np.stack([correlation(seed=seed) for seed in range(6)])


@pytest.mark.parametrize("rho", [0.1, [0.1, 0.2], 0.05 + 0.1 * abs(symmetric(1))], ids=["scalar", "each", "matrix"])
def test_gradcheck_without_touching_the_global_setting(rho):
    given = torch.tensor(COVS[:2], requires_grad=True), torch.tensor(rho, dtype=torch.float64, requires_grad=True)
    with jax.enable_x64(False):
        assert torch.autograd.gradcheck(lambda *both: gt.solve(*both, zeros=some_zeros())[:3], given)
        assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("options", [{}, {"signs": 1}, {"bounds": (0.6, 1.8)}, {"penalize_diagonal": True}], ids=str)
def test_leading_axes_are_a_batch_of_plain_solves(options):
    found = gt.solve(torch.tensor(COVS).reshape(2, 3, P, P), torch.tensor([0.1, 0.2, 0.3]), **options)
    assert found.converged.shape == (2, 3) and found.converged.all()
    expected = gs.solve(COVS[4], 0.2, **options)
    np.testing.assert_allclose(found.precision[1, 1], expected.precision, atol=3e-4)
    np.testing.assert_allclose(found.partial_correlation[1, 1], expected.partial_correlation, atol=3e-4)


def test_a_member_that_is_left_out_does_not_spoil_the_step():
    covs, layer = torch.tensor(COVS[:3]), gt.GraphicalLassoLayer(0.1)
    covs[1] *= -1
    with pytest.warns(gs.ConvergenceWarning, match="1 of 3"):
        found = layer(covs)
    assert found.status.tolist() == [0, gs.Status.NO_SOLUTION, 0]

    def slope(precision):
        return torch.autograd.grad(precision.logdet().sum(), layer.log_rho, retain_graph=True)[0]

    torch.testing.assert_close(slope(found.precision[found.near_optimum]), slope(layer(covs[::2]).precision))
    assert slope(found.precision).isnan()
    kept = found.partial_correlation[found.near_optimum]
    torch.testing.assert_close(slope(kept), slope(layer(covs[::2]).partial_correlation))
    assert slope(found.partial_correlation).isnan()


def test_derivatives_of_the_gradient():
    cov, rho = torch.tensor(COVS[:2, :3, :3], requires_grad=True), torch.tensor(0.05, dtype=float, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda cov, rho: gt.solve((cov + cov.mT) / 2, rho)[:3], (cov, rho))

    def total(rho):
        return gt.solve(cov, rho).precision.sum()

    forward = torch.autograd.functional.jvp(total, rho, torch.ones_like(rho))[1]
    torch.testing.assert_close(forward, torch.autograd.functional.jacobian(total, rho))


def test_a_rho_for_each_member_broadcasts_like_the_entries():
    rhos, zeros = torch.linspace(0.1, 0.3, 6), pd.DataFrame(some_zeros())
    found, expected = (gt.solve(torch.tensor(COVS), rho, zeros=zeros) for rho in (rhos[:, None, None], rhos))
    torch.testing.assert_close(found.precision, expected.precision)


def test_errors_name_the_cause():
    cov = torch.tensor(COVS[0])
    for call, message in [
        (lambda: gt.solve(cov, -1.0), "rho"),
        (lambda: gt.solve(torch.stack([cov, -cov]), 0.1, throw=True), "no solution"),
        (lambda: gt.solve(cov[1:], 0.1), "shape"),
        (lambda: gt.solve(torch.tensor(COVS), torch.ones(4)), "does not fit"),
        (lambda: gt.GraphicalLassoLayer(0.0), "log space"),
        (lambda: gt.GraphicalLassoLayer(penalty(0.1))(torch.eye(2)), "variables"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="'toll'"):
        gt.solve(cov, 0.1, toll=1)
    precision = gt.solve(cov.requires_grad_(), 0.1).precision
    with pytest.raises(RuntimeError, match=r"in-?place"):
        precision.mul_(2).sum().backward()


def test_the_layer_equals_that_of_jax_and_is_stored():
    options = {"zeros": some_zeros(), "ridge": 0.05}
    layer, other = (gt.GraphicalLassoLayer(torch.tensor(penalty(rho)), **options) for rho in (0.1, 0.3))
    torch.save(layer.state_dict(), file := io.BytesIO())
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert list(other.state_dict()) == ["log_rho", "is_unpenalized", "zeros", "penalize_diagonal", "format_version"]
    expected = gs.learning.GraphicalLassoLayer(penalty(0.1), **options)
    np.testing.assert_allclose(other.rho.detach(), expected.rho)
    np.testing.assert_allclose(other(torch.tensor(COVS[0])).precision.detach(), expected(COVS[0]).precision, atol=3e-4)
    assert other.to(torch.float32).log_rho.dtype == torch.float32 and other.zeros.dtype == torch.bool


def test_under_autocast_and_compile():
    torch.manual_seed(0)
    data, network, layer = torch.randn(4, 50, 5), torch.nn.Linear(5, 5), gt.GraphicalLassoLayer(0.05, ridge=0.1)

    def loss(data):
        features = network(data)
        return layer(features.mT @ features / 50).precision.square().sum()

    def slopes(function):
        return torch.autograd.grad(function(data), [layer.log_rho, network.weight])

    expected = slopes(loss)
    torch.testing.assert_close(slopes(torch.compile(loss, backend="aot_eager")), expected)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(slopes(loss), expected, rtol=0.1, atol=0.05 * expected[1].abs().max())


def test_the_examples_and_the_public_surface():
    results = doctest.testmod(gt)
    assert results.attempted and not results.failed
    found = [line for name in gt.__all__ for line in describe(name, getattr(gt, name))]
    assert found == (Path(__file__).parent / "public_surface_torch.txt").read_text().splitlines()
