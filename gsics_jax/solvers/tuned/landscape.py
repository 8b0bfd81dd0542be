"""The dual objective that the tuned method climbs: its value, gradient, curvature and gap."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ... import certificate
from ...linalg import spectral
from ...linalg.basic import (
    Flag,
    Mask,
    Matrix,
    Scalar,
    diagonal,
    diagonal_matrix,
    epsilon,
    inner,
    outer,
    rough_matmul,
    sandwich,
)
from ...linalg.cg import Operator
from ...linalg.inverse import inverse_and_logdet, quick_inverse_and_logdet
from ...penalties.entrywise import Box
from ...problem import Problem

CRAMPED_PRECISION = 50


class Point(NamedTuple):
    dual: Matrix
    precision: Matrix
    """The best precision for `dual`, which is also the gradient of `value`. It is dense."""
    value: Scalar
    """Minus the dual objective, less p: `log det dual` without bounds. Not finite outside the domain."""
    spectrum: Any = None

    @property
    def ceiling(self) -> Scalar:
        return certificate.raised_ceiling(-self.value - len(self.dual), self.dual, self.precision)


class Landscape(eqx.Module):
    box: Box

    @abc.abstractmethod
    def evaluate(self, dual: Matrix) -> Point: ...

    @abc.abstractmethod
    def is_safe_start(self, point: Point, is_base: Flag) -> Flag: ...

    @abc.abstractmethod
    def curvature(self, point: Point, free: Mask, error: Scalar, is_damped: Flag) -> tuple[Operator, Operator]:
        """Minus the Hessian, and a preconditioner for its restriction to the free entries."""

    @abc.abstractmethod
    def certify(self, point: Point) -> tuple[Matrix, Scalar, Scalar]:
        """The sparse precision, its gap, and the part of that gap that no step can remove."""

    def blank(self, dual: Matrix) -> Point:
        return Point(dual, jnp.zeros_like(dual), jnp.full((), -jnp.inf, dual.dtype))


def singular_level(matrix: Matrix) -> float:
    """An eigenvalue below this, beside a unit diagonal, is zero to within rounding."""
    return max(4 * epsilon(matrix), 64 * len(matrix) * 2.0**-52)


class LogDeterminant(Landscape):
    """The dual without bounds, in balanced units."""

    problem: Problem

    def _invert(self, matrix: Matrix) -> tuple[Matrix, Scalar]:
        return inverse_and_logdet(matrix)

    def _sandwich(self, outside: Matrix) -> Operator:
        return lambda inside: sandwich(outside, inside)

    def evaluate(self, dual: Matrix) -> Point:
        return Point(dual, *self._invert(dual))

    def is_safe_start(self, point: Point, is_base: Flag) -> Flag:
        largest = diagonal(point.precision).max()
        # With known zeros the answer can be far from a nearly singular base. The first phase gets there much sooner.
        is_cramped = is_base & (largest > CRAMPED_PRECISION) & (self.problem.rho.max() > 1)
        # A singular matrix can pass a factorisation by the luck of rounding.
        return ~is_cramped & (largest * 4 * singular_level(point.dual) < 1)

    def curvature(self, point: Point, free: Mask, error: Scalar, is_damped: Flag) -> tuple[Operator, Operator]:
        # The inverse of `D -> X D X` is `R -> W R W` when all entries are free. Holding a share of them fixed lifts
        # the small curvatures to about that share, so W's dominant factors are damped to match.
        share = 1 - jnp.mean(free.astype(error.dtype))
        damping = jnp.where(is_damped, 2.5 * share / (1.05 - share), 0)
        damped, _ = self._invert(point.precision + diagonal_matrix(damping * diagonal(point.precision)))
        return self._sandwich(point.precision), self._sandwich(damped)

    def certify(self, point: Point) -> tuple[Matrix, Scalar, Scalar]:
        sparse = self.box.sparsify(point.dual, point.precision)
        return sparse, *certificate.local_gap(self.problem, sparse, point.dual)


class RoughLogDeterminant(LogDeterminant):
    """The same for the float32 search, whose gaps are estimates that the finish confirms."""

    def _invert(self, matrix: Matrix) -> tuple[Matrix, Scalar]:
        return quick_inverse_and_logdet(matrix)

    def _sandwich(self, outside: Matrix) -> Operator:
        return lambda inside: rough_matmul(rough_matmul(outside, inside), outside)

    def certify(self, point: Point) -> tuple[Matrix, Scalar, Scalar]:
        sparse = self.box.sparsify(point.dual, point.precision)
        residual = rough_matmul(point.precision - sparse, point.dual)
        squared = jnp.abs(inner(residual, residual.T))
        return sparse, certificate.mismatch_gap(squared), jnp.zeros_like(squared)


class Interior(LogDeterminant):
    """The same where any positive definite point will do."""

    def certify(self, point: Point) -> tuple[Matrix, Scalar, Scalar]:
        return point.precision, jnp.zeros_like(point.value), jnp.zeros_like(point.value)


class Clipped(Landscape):
    """The dual under eigenvalue bounds."""

    problem: Problem

    def evaluate(self, dual: Matrix) -> Point:
        spectrum, bounds = spectral.eigh(dual), self.problem.spectral_limits
        precision = spectrum.compose(spectral.clipped_reciprocal(spectrum.values, bounds))
        return Point(dual, precision, -spectral.dual_value(spectrum.values, bounds) - len(dual), spectrum)

    def blank(self, dual: Matrix) -> Point:
        return super().blank(dual)._replace(spectrum=spectral.Spectrum(jnp.zeros_like(dual[0]), jnp.zeros_like(dual)))

    def is_safe_start(self, point: Point, is_base: Flag) -> Flag:
        return jnp.array(True)

    def curvature(self, point: Point, free: Mask, error: Scalar, is_damped: Flag) -> tuple[Operator, Operator]:
        values, bounds = point.spectrum.values, self.problem.spectral_limits
        best = spectral.clipped_reciprocal(values, bounds)
        # The objective is flat between clipped eigenvectors. The ridge fades as the error does.
        ridge = jnp.clip(jnp.sqrt(error), 1e3 * epsilon(values), 0.1)
        weights = spectral.curvature_weights(values, bounds) + ridge * outer(jnp.minimum(best, 1 / jnp.abs(values)))
        scale = outer(diagonal(point.precision))
        return lambda step: point.spectrum.weigh(weights, step), lambda residual: residual / scale

    def certify(self, point: Point) -> tuple[Matrix, Scalar, Scalar]:
        sparse = self.box.sparsify(point.dual, point.precision)
        values = spectral.eigh(sparse).values
        factor, shift = certificate.fit_into(values, self.problem.spectral_limits)
        sparse = factor * sparse + diagonal_matrix(jnp.full_like(values, shift))
        gap = certificate.spectral_gap(self.problem, sparse, factor * values + shift, point.spectrum.values)
        return sparse, gap, jnp.zeros_like(gap)
