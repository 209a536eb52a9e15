"""A fitting problem as JAX arrays on the user's scale, and its internal form."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from zijax.engine.arguments import by_part, check_length, ridge_weights
from zijax.errors import InputError
from zijax.families.base import role_of
from zijax.models.arguments import as_array
from zijax.models.base import Model
from zijax.numerics.frozen_tree import FrozenTree, static
from zijax.numerics.matrices import never_stacked
from zijax.numerics.promotion import standard_promotion
from zijax.terms.chunks import Shape, chunk_rows, pack
from zijax.terms.designs import Grouped
from zijax.terms.rows import Rows, dense_terms, scalar_parts
from zijax.terms.scaling import Scaling, bases_of, scale_design
from zijax.terms.spreads import Spread, traced_spread


class Problem(FrozenTree):
    """Everything that an estimate depends on."""

    y: Float[Array, "n *event"]
    designs: dict[str, Float[Array, "n _p"]]
    offsets: dict[str, Float[Array, " n"]]
    weights: Float[Array, " n"]
    trials: Float[Array, " n"] | None
    penalty: dict[str, Float[Array, "*_p"]]
    constant: tuple[str, ...] = static()
    """The parts that were given no design."""
    groups: tuple[Grouped, ...] = ()
    """A term for each random effect, in the order of their `Structure`."""

    def rows(self, parts: Sequence[str]) -> Rows:
        """The rows, with a term for each part. A dict does not keep their order under jit."""
        terms = dense_terms(self.designs, parts)
        return Rows(self.y, terms, self.offsets, self.weights, self.trials)

    def usable_rows(self, parts: Sequence[str]) -> Rows:
        """The rows with their dense terms, in which a row of zero weight cannot spoil a sum."""
        designs = {part: _weighted_design(self, part) for part in parts}
        terms = dense_terms(designs, parts, scalar_parts(self.constant, self.offsets))
        return Rows(self.y, terms, self.offsets, self.weights, self.trials)

    def map_rows(self, function: Callable[[Array], Array]) -> "Problem":
        """The problem with a function applied to every array that has a row axis."""
        by_row = (self.y, self.designs, self.offsets, self.weights, self.trials, self.groups)
        y, designs, offsets, weights, trials, groups = jax.tree.map(function, by_row)
        return Problem(y, designs, offsets, weights, trials, self.penalty, self.constant, groups)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Trace at full precision, and under the promotion rules that the package is written for."""
    with jax.default_matmul_precision("highest"), standard_promotion():
        yield


def make_problem(
    model: Model,
    y: ArrayLike,
    designs: Mapping[str, ArrayLike | None],
    *,
    parts: Mapping[str, ArrayLike] | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | Mapping[str, ArrayLike] | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    penalty: ArrayLike | Mapping[str, Any] | None = None,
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
    candidates = [jnp.dtype("float32"), *(floats or [jnp.result_type(float)])]
    dtype = max(candidates, key=lambda each: each.itemsize)
    if y.ndim == 0 or y.shape[1:] != model.event_shape or y.shape[0] == 0:
        raise InputError(f"y has shape {y.shape}, but needs {('rows', *model.event_shape)}.")
    count = y.shape[0]

    def column(value: ArrayLike, name: str) -> Array:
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


def _weighted_design(problem: Problem, part: str) -> Array:
    """A design whose rows of zero weight cannot spoil a sum."""
    design = problem.designs[part]
    if part in problem.constant:
        return design
    return jnp.where((problem.weights == 0)[:, None], 0, design)


def measure_problem(model: Model, problem: Problem) -> dict[str, Spread]:
    """The spread of each part's design."""
    return {k: traced_spread(_weighted_design(problem, k), problem.weights) for k in model.parts}


def scale_problem(
    model: Model, problem: Problem, spreads: Mapping[str, Spread] | None = None
) -> dict[str, Scaling]:
    """Each part's scaling, in the model's order. The spreads are by default the problem's own."""
    with jax.default_matmul_precision("highest"):
        spreads = spreads or measure_problem(model, problem)
        scale = never_stacked(scale_design)
        return {part: scale(spreads[part], problem.penalty[part]) for part in model.parts}


def pack_problem(model: Model, problem: Problem, scalings: Mapping[str, Scaling]) -> Rows:
    """The problem's rows in internal coordinates, padded to whole chunks."""
    count = problem.y.shape[0]
    chunks = -(-count // chunk_rows())
    rows = problem.usable_rows(model.parts)
    return pack(rows, bases_of(scalings), Shape(chunks, -(-count // chunks)))
