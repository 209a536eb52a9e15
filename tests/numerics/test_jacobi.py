"""Jacobi's rotations for a stack of matrices, against LAPACK."""

import jax
import numpy as np
import pytest

from zijax.numerics.jacobi import stacked_eigh
from zijax.numerics.matrices import unordered_eigh


def hard_stack(width, dtype):
    """Indefinite, singular, graded, repeated, diagonal and zero matrices, huge and minute."""
    rng = np.random.default_rng(width)
    axes = np.linalg.qr(rng.normal(size=(16, width, width)))[0]
    values = rng.normal(size=(16, width))
    values[0], values[1], values[2, 1:] = 0, 1, 0
    values[3], values[4, ::2] = 10.0 ** -np.arange(0, 2 * width, 2), 1
    values[5:7] *= np.finfo(dtype).max ** np.array([[0.8], [-0.7]])
    axes[7] = np.eye(width)
    matrices = axes * values[:, None] @ axes.mT
    return ((matrices + matrices.mT) / 2).astype(dtype)


@pytest.mark.parametrize(
    ("width", "dtype"), [(1, float), (2, float), (5, float), (12, float), (7, np.float32)]
)
def test_it_is_as_accurate_as_lapack(width, dtype):
    matrices = hard_stack(width, dtype)
    values, vectors = map(np.asarray, jax.jit(jax.vmap(unordered_eigh))(matrices))
    assert values.dtype == vectors.dtype == dtype
    expected = np.linalg.eigvalsh(matrices.astype(float))
    bound = 4 * width * np.finfo(dtype).eps
    sizes = np.abs(expected).max(axis=1, keepdims=True)
    assert (np.abs(np.sort(values) - expected) <= bound * sizes).all()
    assert (np.abs(matrices @ vectors - vectors * values[:, None]) <= bound * sizes[:, None]).all()
    assert np.abs(vectors.mT @ vectors - np.eye(width)).max() <= bound


def test_a_matrix_is_unaffected_by_the_others_in_its_stack():
    matrices, program = hard_stack(5, float), jax.jit(stacked_eigh)
    together = program(matrices)
    for index, matrix in enumerate(matrices):
        alone = program(np.broadcast_to(matrix, matrices.shape))
        for found, expected in zip(together, alone, strict=True):
            np.testing.assert_array_equal(found[index], expected[0])


def test_stacks_of_stacks_and_short_stacks():
    matrices = hard_stack(3, float)[8:]
    for stack in (np.stack([matrices, 2 * matrices] * 8), np.stack([matrices, 2 * matrices])):
        values, _ = jax.vmap(jax.vmap(unordered_eigh))(stack)
        np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(stack), atol=1e-14)
