"""One pass over the data for several fits at once."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zijax.engine.derivatives import Evaluation, evaluate, evaluate_chunk, matmul
from zijax.engine.rows import Rows, sum_over_chunks
from zijax.models.base import Model

_MOST_PRODUCTS = 1 << 23  # Values, in all. Beyond this the products cost too much memory.


class Stack(NamedTuple):
    """The rows of many fits. Each array is in `own` or in `shared`, and is None in the other."""

    own: Rows
    """With a leading axis of fits."""
    shared: Rows
    products: dict[str, Float[Array, "chunks _pairs rows"]]
    """For each pair of parts, the products of their columns, if every fit has the same."""


def _key(left: str, right: str) -> str:
    return f"{left} × {right}"


def _column_pairs(left: int, right: int, *, symmetric: bool) -> tuple[Any, Any, np.ndarray]:
    """The distinct pairs of columns in a block of the information, and each entry's pair."""
    first, second = np.triu_indices(left) if symmetric else np.indices((left, right)).reshape(2, -1)
    place = np.zeros((left, right), np.int32)
    place[first, second] = np.arange(len(first))
    return first, second, np.maximum(place, place.T) if symmetric else place


def stack_rows(model: Model, own: Rows, shared: Rows) -> Stack:
    """Form the column products, which make the informations of a group one matrix product."""
    designs = shared.designs
    if any(design is None for design in designs.values()):
        return Stack(own, shared, {})
    width = sum(design.shape[1] for design in designs.values())
    if width * (width + 1) // 2 * shared.weights.size > _MOST_PRODUCTS:
        return Stack(own, shared, {})
    products = {}
    for left, right in itertools.combinations_with_replacement(model.parts, 2):
        a, b = designs[left], designs[right]
        first, second, _ = _column_pairs(a.shape[1], b.shape[1], symmetric=left == right)
        products[_key(left, right)] = a[:, first] * b[:, second]
    return Stack(own, shared, products)


def _from_products(chunk: Rows, left: str, right: str, curvature: Array) -> Array:
    """XᵀWZ for a chunk whose designs include the products."""
    widths = len(chunk.designs[left]), len(chunk.designs[right])
    place = _column_pairs(*widths, symmetric=left == right)[2]
    return matmul(curvature, chunk.designs[_key(left, right)].T)[place]


def _evaluate_fit(model: Model, stack: Stack, own: Rows, coefficients: Array) -> Evaluation:
    rows = eqx.combine(own, stack.shared)
    if not stack.products:
        return evaluate(model, rows, coefficients)
    rows = dataclasses.replace(rows, designs=rows.designs | stack.products)
    return sum_over_chunks(
        lambda chunk: evaluate_chunk(model, chunk, coefficients, _from_products), rows
    )


def take(tree: Any, fits: Int[Array, "*lanes"]) -> Any:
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
    stack: Stack,
    fits: Int[Array, " lanes"],
    coefficients: Float[Array, "lanes p"],
    busy: Int[Array, ""],
    group: int,
) -> Evaluation:
    """Evaluate the first `busy` lanes, `group` at a time. The others' results mean nothing."""

    def evaluate_group(fits: Array, coefficients: Array) -> Evaluation:
        def one(own: Rows, at: Array) -> Evaluation:
            return _evaluate_fit(model, stack, own, at)

        if group > 1:
            return jax.vmap(one)(take(stack.own, fits), coefficients)
        alone = one(take(stack.own, fits[0]), coefficients[0])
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
