import jax
import jax.numpy as jnp
import numpy as np
import pytest

from zijax.numerics.fusion import in_one_loop


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_value_is_unchanged(dtype):
    limits = np.finfo(dtype)
    values = np.array([0, 1 / 3, limits.max, -limits.tiny, np.inf, -np.inf, np.nan], dtype)
    tree = {"a": values, "b": (values[::-1], -values)}
    for found, given in zip(*map(jax.tree.leaves, (jax.jit(in_one_loop)(tree), tree)), strict=True):
        np.testing.assert_array_equal(found, given, strict=True)


def test_derivatives_and_vmap_pass_through():
    def total(x):
        cube, sine, fixed = in_one_loop((x**3, jnp.sin(x), jnp.ones(2)))
        return (cube * fixed + sine).sum()

    x = np.array([[0.5, -2.0], [1.0, 3.0]])
    found = jax.jit(jax.vmap(jax.hessian(total)))(x)
    np.testing.assert_allclose(found, [np.diag(6 * row - np.sin(row)) for row in x], rtol=1e-14)
