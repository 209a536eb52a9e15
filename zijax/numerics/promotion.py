"""The promotion rules that the package is written for, whatever a caller has chosen."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """JAX's default rules for dtypes and ranks, as a context or as a decorator.

    Entry points settle the dtype and check the shapes, so strict rules have nothing left to catch.
    A rule for a derivative or for `vmap` is traced after its entry point has returned. It needs
    this again, unless it works on one array.
    """
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
