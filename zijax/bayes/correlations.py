"""Correlations among a level's effects, as partial correlations, which can vary independently.

That of effects a < b is given the effects after b in their block. Under the LKJ distribution these
are independent, and each is a beta variable stretched over (−1, 1).
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform

from zijax.numerics.arrays import matmul
from zijax.terms.structure import Structure


def lkj_partials(concentration: float, structure: Structure, pairs: list[int]) -> dist.Distribution:
    """The distribution of some of `structure.pairs`, if their blocks' matrices are LKJ."""
    later, blocks = [structure.pairs[k][1] for k in pairs], structure.blocks
    places = np.array([blocks[:effect].count(blocks[effect]) for effect in later])
    shape = concentration + (places - 1) / 2
    stretch = AffineTransform(-1.0, 2.0, domain=constraints.unit_interval)
    return dist.TransformedDistribution(dist.Beta(shape, shape), stretch)


def from_partials(
    partials: Float[Array, " pairs"], pairs: Int[Array, "2 pairs"], size: int
) -> tuple[Float[Array, " pairs"], Float[Array, "size size"], Float[Array, " size"]]:
    """The correlations, and each effect's regression on the later ones, with its residual's sd.

    The regressions are those of effects with a variance of 1.
    """
    first, second = pairs
    identity = jnp.eye(size)
    matrix = jnp.zeros((size, size)).at[first, second].set(partials)
    logs = 0.5 * (jnp.log1p(-matrix) + jnp.log1p(matrix))
    unexplained = jnp.exp(matmul(logs, jnp.tri(size, k=-1)))
    root = (identity + matrix) * unexplained  # Upper triangular.
    residual = jnp.diagonal(root)
    # Back-substitution, written out because LAPACK can deadlock under vmap.
    inverse, above = identity, jnp.triu(root / residual, 1)
    for row in reversed(range(size - 1)):
        inverse = inverse.at[row].add(-matmul(above[row], inverse))
    return matmul(root, root.T)[first, second], identity - inverse, residual


def correlate(
    noise: list[np.ndarray], correlations: Float[np.ndarray, "draws pairs"], structure: Structure
) -> list[np.ndarray]:
    """Each effect's (draws, levels) standard normals, mixed to have each draw's correlations."""
    mixed, by_pair = list(noise), dict(zip(structure.pairs, correlations.T, strict=True))
    for members in (each for each in structure.by_block if len(each) > 1):
        matrices = np.tile(np.eye(len(members)), (len(correlations), 1, 1))
        for a, b in zip(*np.triu_indices(len(members), 1), strict=True):
            matrices[:, a, b] = matrices[:, b, a] = by_pair[members[a], members[b]]
        # The symmetric root is unique, and unlike Cholesky's it allows a correlation of ±1.
        eigenvalues, basis = np.linalg.eigh(matrices)
        root = (basis * np.sqrt(np.maximum(eigenvalues, 0))[:, None]) @ basis.mT
        block = root @ np.stack([noise[k] for k in members], axis=1)
        for place, effect in enumerate(members):
            mixed[effect] = block[:, place]
    return mixed
