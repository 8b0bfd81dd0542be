import re

import jax
import numpy as np
import pytest

from gsics_jax.linalg import inverse, kernel, sparse
from gsics_jax.penalties.entrywise import Box
from gsics_jax.solvers.tuned import columns

SIZE = 141


def precision(degree, seed=0):
    rng = np.random.default_rng(seed)
    edges = np.triu(rng.random((SIZE, SIZE)) < degree / SIZE, 1) * rng.standard_normal((SIZE, SIZE))
    edges = edges + edges.T
    return edges + (0.01 - np.linalg.eigvalsh(edges)[0]) * np.eye(SIZE)


@pytest.mark.parametrize("degree", [0, 2, 8, 100])
def test_the_product_and_inverse_equal_numpys(degree):
    matrix, dense = precision(degree), precision(SIZE, 1)
    np.testing.assert_allclose(jax.jit(sparse.matmul)(matrix, dense), matrix @ dense, atol=1e-11)
    actual, logdet = jax.jit(inverse.sparse_inverse_and_logdet)(matrix)
    np.testing.assert_allclose(actual, np.linalg.inv(matrix), atol=1e-9)
    np.testing.assert_allclose(logdet, np.linalg.slogdet(matrix)[1], rtol=1e-12)
    assert (actual == actual.T).all()
    assert np.isnan(jax.jit(sparse.inverse_and_logdet)(matrix)[1]) == (degree > 2)


def test_an_indefinite_matrix_has_no_logdet():
    assert not np.isfinite(jax.jit(inverse.sparse_inverse_and_logdet)(precision(2) - 0.02 * np.eye(SIZE))[1])


def kernels():
    square = np.eye(SIZE)
    wide, ones, order = np.asarray(jax.jit(kernel.padded)(square)), np.ones(SIZE), np.arange(SIZE, dtype="uint32")
    return {
        "sweep": (
            columns.sweep,
            columns.Columns(wide, wide, ones),
            Box(wide, wide),
            ones,
            columns.Effort(order[-1], *ones[:3]),
        ),
        "product": (sparse.matmul, square, square),
        "sparse inverse": (sparse._invert, square, order, square),
        "leaf": (inverse._clear_columns, square),
    }


@pytest.mark.parametrize("name", ["sweep", "product", "sparse inverse", "leaf"])
def test_a_kernel_is_one_call_and_copies_no_matrix_in_its_loops(name):
    function, *arguments = kernels()[name]
    loops, entry = jax.jit(function).lower(*arguments).compile().as_text().split("\nENTRY")
    assert "xla_cpu_small_call" in entry and " while(" not in entry
    assert not re.search(rf"f64\[{SIZE},\d\d+\]\S* copy\(", loops)
