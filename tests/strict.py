"""The strictest promotion rules that a caller can choose."""

import contextlib

import jax


@contextlib.contextmanager
def strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield
