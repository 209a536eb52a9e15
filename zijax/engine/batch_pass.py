"""One pass over the data for several fits at once."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zijax.engine.objective import Evaluation, evaluate
from zijax.models.base import Model
from zijax.numerics.arrays import Tree
from zijax.terms.rows import Rows

_MOST_PRODUCTS = 1 << 23  # Values, in all. Beyond this the products cost too much memory.


class BlockRows(NamedTuple):
    """The rows of many fits. Each array is in `own` or in `shared`, and is None in the other."""

    own: Rows
    """With a leading axis of fits."""
    shared: Rows


def share_rows(own: Rows, shared: Rows) -> BlockRows:
    """The rows, with the products of their columns if every fit has the same."""
    if any(term.columns is None for term in shared.dense_terms):
        return BlockRows(own, shared)
    width = sum(shared.widths.values())
    if width * (width + 1) // 2 * shared.weights.size > _MOST_PRODUCTS:
        return BlockRows(own, shared)
    return BlockRows(dataclasses.replace(own, terms=None), shared.with_products())


def take(tree: Tree, fits: Int[Array, "*lanes"]) -> Tree:
    """Some of the fits in a pytree whose leaves have an axis of fits first."""
    return jax.tree.map(lambda leaf: leaf.at[fits].get(mode="promise_in_bounds"), tree)


def replace_chosen(
    values: Float[Array, "fits ..."],
    chosen: Bool[Array, " fits"],
    function: Callable[[Int[Array, ""]], Array],
    together: int,
) -> Float[Array, "fits ..."]:
    """Replace each chosen fit's value by `function(fit)`. The others cost nothing."""
    order = jnp.argsort(~chosen).reshape(-1, together)

    def replace(index: Array, values: Array) -> Array:
        fits = order[index]
        found = jax.vmap(function)(fits) if together > 1 else function(fits[0])[None]
        keep = ~chosen[fits].reshape(-1, *[1] * (values.ndim - 1))
        return values.at[fits].set(jnp.where(keep, values[fits], found))

    return jax.lax.fori_loop(0, (chosen.sum() + together - 1) // together, replace, values)


def evaluate_lanes(
    model: Model,
    packed: BlockRows,
    fits: Int[Array, " lanes"],
    coefficients: Float[Array, "lanes p"],
    busy: Int[Array, ""],
    group: int,
) -> Evaluation:
    """Evaluate the first `busy` lanes, `group` at a time. The others' results mean nothing."""

    def evaluate_group(fits: Array, coefficients: Array) -> Evaluation:
        def one(own: Rows, coefficients: Array) -> Evaluation:
            return evaluate(model, eqx.combine(own, packed.shared), coefficients)

        if group > 1:
            return jax.vmap(one)(take(packed.own, fits), coefficients)
        alone = one(take(packed.own, fits[0]), coefficients[0])
        return jax.tree.map(lambda leaf: leaf[None], alone)

    lanes, size = coefficients.shape
    if group == lanes:
        return evaluate_group(fits, coefficients)

    def fill(index: Array, results: Evaluation) -> Evaluation:
        first = index * group
        found = evaluate_group(
            *(jax.lax.dynamic_slice_in_dim(each, first, group) for each in (fits, coefficients))
        )
        return jax.tree.map(
            lambda whole, piece: jax.lax.dynamic_update_slice_in_dim(whole, piece, first, 0),
            results,
            found,
        )

    empty = Evaluation(*(jnp.zeros((lanes, *[size] * k), coefficients.dtype) for k in range(3)))
    return jax.lax.fori_loop(0, (busy + group - 1) // group, fill, empty)
