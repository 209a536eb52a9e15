"""A fitting problem as JAX arrays on the user's scale, and its internal form."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from zijax.engine.arguments import by_part, check_length, ridge_weights
from zijax.engine.derivatives import matmul
from zijax.engine.rows import Rows, chunk_rows, scalar_parts
from zijax.engine.scaling import (
    SPREAD_ROWS,
    Scaling,
    Spread,
    is_intercept,
    measure_spread,
    merge_spreads,
    scale_design,
)
from zijax.errors import InputError
from zijax.families.base import role_of
from zijax.models.arguments import as_array
from zijax.models.base import Model
from zijax.numerics.matrices import never_stacked
from zijax.numerics.promotion import standard_promotion


class Problem(eqx.Module):
    """Everything that an estimate depends on."""

    y: Float[Array, "n *event"]
    designs: dict[str, Float[Array, "n _p"]]
    offsets: dict[str, Float[Array, " n"]]
    weights: Float[Array, " n"]
    trials: Float[Array, " n"] | None
    penalty: dict[str, Float[Array, "*_p"]]
    constant: tuple[str, ...] = eqx.field(static=True)
    """The parts that were given no design."""

    def map_rows(self, function: Callable[[Array], Any]) -> "Problem":
        """The problem with a function applied to every array that has a row axis."""
        by_row = (self.y, self.designs, self.offsets, self.weights, self.trials)
        y, designs, offsets, weights, trials = jax.tree.map(function, by_row)
        return Problem(y, designs, offsets, weights, trials, self.penalty, self.constant)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Trace at full precision, and under the promotion rules that the package is written for."""
    with jax.default_matmul_precision("highest"), standard_promotion():
        yield


def make_problem(
    model: Model,
    y: Any,
    designs: Mapping[str, Any],
    *,
    parts: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    penalty: Any = None,
) -> Problem:
    """Check shapes, which are known under jit, and settle on one floating dtype.

    `designs` is keyed by role, and `parts` overrides it. A part with none is constant.
    """
    designs = _without_none(designs)
    by_part(designs, model.parts, "A design")
    given = {part: designs[role_of(part)] for part in model.parts if role_of(part) in designs}
    if parts is not None:
        own = _without_none(parts) if isinstance(parts, Mapping) else parts
        given |= by_part(own, model.parts, "parts=")
    given = {part: as_array(design, f"The {part!r} design") for part, design in given.items()}
    y = as_array(y, "y")
    floats = [a.dtype for a in given.values() if jnp.issubdtype(a.dtype, jnp.floating)]
    dtype = max([jnp.dtype("float32"), *(floats or [jnp.result_type(float)])], key=_item_size)
    if y.ndim == 0 or y.shape[1:] != model.event_shape or y.shape[0] == 0:
        raise InputError(f"y has shape {y.shape}, but needs {('rows', *model.event_shape)}.")
    count = y.shape[0]

    def column(value: Any, name: str) -> Array:
        value = as_array(value, name).astype(dtype)
        if value.shape not in ((), (count,)):
            raise InputError(f"{name} has shape {value.shape}, but y has {count} rows.")
        return jnp.broadcast_to(value, (count,))

    def matrix(part: str) -> Array:
        design = given[part].astype(dtype) if part in given else jnp.ones((count, 1), dtype)
        if design.ndim not in (1, 2) or design.shape[0] != count:
            raise InputError(f"The {part!r} design has shape {design.shape}; y has {count} rows.")
        return design[:, None] if design.ndim == 1 else design

    if model.needs_trials != (trials is not None):
        need = "needs" if model.needs_trials else "takes no"
        raise InputError(f"The model ({model.name}) {need} trials=.")
    if offset is not None and not isinstance(offset, Mapping):
        offset = {"base": offset}
    offsets = {
        part: column(value, "offset")
        for part, value in by_part(offset or {}, model.parts, "offset=").items()
    }
    y, weights = y.astype(dtype), column(1 if weights is None else weights, "weights")
    if exposure is not None:
        y, weights, logged = _with_exposure(y, weights, column(exposure, "exposure"))
        for part in (part for part in model.parts if role_of(part) == "base"):
            offsets[part] = offsets.get(part, 0) + logged
    matrices = {part: matrix(part) for part in model.parts}
    ridge = {
        part: as_array(value, "penalty=").astype(dtype)
        for part, value in ridge_weights(penalty, model.parts).items()
    }
    for part, vector in ridge.items():
        if vector.ndim:
            check_length(vector, matrices[part].shape[1], "penalty=", part)
    return Problem(
        y,
        matrices,
        offsets,
        weights,
        None if trials is None else column(trials, "trials"),
        ridge,
        tuple(part for part in model.parts if part not in given),
    )


def _without_none(given: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in given.items() if value is not None}


def _item_size(dtype: Any) -> int:
    return dtype.itemsize


def _with_exposure(y: Array, weights: Array, exposure: Array) -> tuple[Array, Array, Array]:
    """The response, the weights and the log exposure.

    At an exposure of 0, a response of 0 gets no weight, and any other becomes NaN and so invalid.
    """
    unexposed, is_zero = exposure == 0, (y == 0).reshape(len(y), -1).all(axis=1)
    impossible = (unexposed & ~is_zero).reshape(-1, *[1] * (y.ndim - 1))
    # The log has no derivative where it has no value: a row of zero weight may hold anything.
    exposure = jnp.where(exposure > 0, exposure, jax.lax.stop_gradient(exposure))
    return (
        jnp.where(impossible, jnp.nan, y),
        jnp.where(unexposed & is_zero, 0, weights),
        jnp.log(jnp.where(unexposed, 1, exposure)),
    )


def start_vectors(model: Model, problem: Problem, start: Any) -> dict[str, Array]:
    """The `start=` argument, as a vector for each part that it names."""
    if start is not None and not isinstance(start, Mapping):
        raise InputError('start= takes a mapping such as {"base": [0, 1]}.')
    vectors = {}
    for part, value in by_part(start or {}, model.parts, "start=").items():
        vectors[part] = jnp.atleast_1d(as_array(value, "start=").astype(problem.y.dtype))
        check_length(vectors[part], problem.designs[part].shape[1], "start=", part)
    return vectors


def internal_start(scalings: Mapping[str, Scaling], start: Mapping[str, Array]) -> Array:
    """Starting vectors end to end in internal coordinates, with NaN for a part that has none."""
    return jnp.concatenate(
        [
            matmul(each.to_internal, start[part])
            if part in start
            else jnp.full(each.free.shape, jnp.nan, each.to_user.dtype)
            for part, each in scalings.items()
        ]
    )


def _weighted_design(problem: Problem, part: str) -> Array:
    """A design whose rows of zero weight cannot spoil a sum."""
    design = problem.designs[part]
    if part in problem.constant:
        return design
    return jnp.where((problem.weights == 0)[:, None], 0, design)


@never_stacked
def merge_stacked_spreads(spreads: Spread) -> Spread:
    """The spread of several sets of rows together, given theirs along a leading axis."""
    empty = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), spreads)
    return jax.lax.scan(lambda a, b: (merge_spreads(a, b), None), empty, spreads)[0]


def measure_design(design: Float[Array, "n p"], weights: Float[Array, " n"]) -> Spread:
    """The spread of a design of any length."""
    measure, count = never_stacked(measure_spread), design.shape[0]
    blocks = -(-count // max(SPREAD_ROWS, chunk_rows()))
    if jax.export.is_symbolic_dim(count) or blocks == 1:
        return measure(design, weights)
    size = -(-count // blocks)

    def measure_block(first: Array) -> Spread:
        # The last block overlaps the one before, which saves padding a copy of the design.
        start = jnp.minimum(first, count - size)
        rows, own = (jax.lax.dynamic_slice_in_dim(each, start, size) for each in (design, weights))
        return measure(rows, jnp.where(jnp.arange(size) < first - start, 0, own))

    return merge_stacked_spreads(jax.lax.map(measure_block, size * jnp.arange(blocks)))


def measure_problem(model: Model, problem: Problem) -> dict[str, Spread]:
    """The spread of each part's design."""
    return {k: measure_design(_weighted_design(problem, k), problem.weights) for k in model.parts}


def column_penalties(problem: Problem, spreads: Mapping[str, Spread]) -> dict[str, Array]:
    """The ridge weight of every column. A part's single number spares its intercept."""
    return {
        part: ridge if ridge.ndim else jnp.where(is_intercept(spreads[part]), 0, ridge)
        for part, ridge in problem.penalty.items()
    }


def scale_problem(
    model: Model, problem: Problem, spreads: Mapping[str, Spread] | None = None
) -> dict[str, Scaling]:
    """Each part's scaling, in the model's order. The spreads are by default the problem's own."""
    with jax.default_matmul_precision("highest"):
        spreads = spreads or measure_problem(model, problem)
        ridge = column_penalties(problem, spreads)
        scale = never_stacked(scale_design)
        return {part: scale(spreads[part], ridge[part]) for part in model.parts}


def pack_problem(model: Model, problem: Problem, scalings: Mapping[str, Scaling]) -> Rows:
    """The problem's rows in internal coordinates, padded to whole chunks."""
    count = problem.y.shape[0]
    chunks = -(-count // chunk_rows())
    size = -(-count // chunks)

    def stack(array: Array, mode: str = "edge") -> Array:
        padding = [(0, chunks * size - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode).reshape(chunks, size, *array.shape[1:])

    def internal(part: str) -> Array:
        design = stack(_weighted_design(problem, part))
        return jnp.einsum("cnp,pq->cqn", design, scalings[part].to_user, precision="highest")

    return Rows(
        stack(problem.y),
        {part: internal(part) for part in model.parts},
        {part: stack(offset) for part, offset in problem.offsets.items()},
        stack(problem.weights, "constant"),
        None if problem.trials is None else stack(problem.trials),
        scalar_parts(problem.constant, problem.offsets),
    )
