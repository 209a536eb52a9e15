"""Code that serves both NumPy and JAX. On the host it runs at once, and under jit it is traced."""

from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = Any
"""A NumPy or a JAX array. A union of the two would not let a result keep its argument's type."""

Tree = TypeVar("Tree")


def namespace(*arrays: AnyArray) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(each, jax.Array) for each in arrays) else np


def matmul(a: AnyArray, b: AnyArray) -> AnyArray:
    """A product at full precision; a GPU would round float32 inputs to ten bits."""
    if namespace(a, b) is np:
        # NumPy's product is several times slower than this for an intercept's one column.
        return a * b[0] if b.ndim == 2 and a.shape[-1] == len(b) == 1 else a @ b
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def picked(array: AnyArray, places: AnyArray) -> AnyArray:
    """Some entries along a JAX array's first axis. Bounds go unchecked, so that it fuses."""
    return array.at[places].get(mode="promise_in_bounds")


def choose(condition: AnyArray, if_true: Tree, if_false: Tree) -> Tree:
    """`where` over pytrees."""
    xp = namespace(condition)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)
