"""The `seed=` argument."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zijax.errors import InputError

Seed = int | np.random.Generator | jax.Array | None
"""An integer or a JAX key gives the same draws each time. A generator moves on."""

SEED_LIMIT = 2**63
"""Seeds reach the device as 64-bit signed integers."""

_NUMPY_SOURCES = (np.random.Generator, np.random.BitGenerator, np.random.SeedSequence)


def _entropy(seed: Any) -> Any:
    """A seed as NumPy takes it. A JAX key, of the new kind or the old, gives its words."""
    if seed is None or isinstance(seed, _NUMPY_SOURCES):
        return seed
    if isinstance(seed, np.random.RandomState):
        return seed.randint(2**32, size=4, dtype=np.uint32)
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.ndim:
            raise InputError(f"seed= takes one JAX key, not an array of shape {seed.shape}.")
        seed = jax.random.key_data(seed)
    try:
        value = seed.tolist() if isinstance(seed, np.ndarray | np.generic | jax.Array) else seed
    except jax.errors.ConcretizationTypeError:
        raise InputError("seed= cannot be traced. Under jit or vmap, use zijax.sample.") from None
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    words = value if isinstance(value, list | tuple) and value else [value]
    if not all(isinstance(w, numbers.Integral) and int(w) >= 0 for w in words):
        raise InputError(
            "seed= takes a whole number of at least 0, a NumPy generator or a JAX key, not "
            f"{seed!r}."
        )
    return value


def generator(seed: Any) -> np.random.Generator:
    """The random numbers for a seed; fresh ones for None."""
    return np.random.default_rng(_entropy(seed))


def whole_seed(seed: Any) -> int:
    """An integer as it is, or one drawn from any other seed."""
    entropy = _entropy(seed)
    if isinstance(entropy, numbers.Integral):
        return int(entropy)
    return int(np.random.default_rng(entropy).integers(SEED_LIMIT))
