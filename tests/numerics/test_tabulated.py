"""Functions that supply their own derivatives, beside autodiff of the same sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from zijax.numerics.promotion import standard_promotion
from zijax.numerics.tabulated import by_autodiff, from_table, indices, log_sum_terms

TERMS = 60


def log_term(k, a, b, c):
    return a * k - jnp.exp(b) * (k - c) ** 2 / 8


def tabulate(a, b, c):
    """The table leaves out c."""
    zeros = dict.fromkeys(indices(2), jnp.zeros_like(a))
    return log_sum_terms(lambda k: by_autodiff(lambda *x: log_term(k, *x, c), a, b), TERMS, zeros)


def tabulated(x):
    return from_table(tabulate, *x)


def plain(x):
    return jax.nn.logsumexp(log_term(jnp.arange(TERMS, dtype=x.dtype), *x))


@standard_promotion()
def test_derivatives_beyond_the_table_hold_in_both_modes_and_under_vmap():
    points = np.array([[0.3, -0.2, 2.5], [-4.0, 1.0, 0.0], [1.0, 0.5, 30.0]])
    found, wanted = (
        jax.jit(jax.vmap(jax.jacrev(jax.hessian(each))))(points) for each in (tabulated, plain)
    )
    assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@standard_promotion()
def test_a_sum_keeps_its_dtype_and_a_bad_row_spoils_no_other(dtype):
    points = np.array([[0.3, np.nan, 1.0], [-0.2, 0.0, 0.5], [2.5, 1.0, 30.0]], dtype)
    found = jax.jit(tabulated)(points)
    assert found.dtype == dtype
    assert_allclose(found, jax.jit(jax.vmap(plain, 1))(points), rtol=20 * np.finfo(dtype).eps)
