"""A fitting problem as JAX arrays on the user's scale, and its internal form."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from zijax.engine.arguments import by_part, check_length, ridge_weights
from zijax.engine.rows import Rows, chunk_rows, scalar_parts
from zijax.engine.scaling import Scaling, measure_spread, scale_design
from zijax.errors import InputError
from zijax.families.base import role_of
from zijax.models.base import Model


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


def make_problem(
    model: Model,
    y: Any,
    designs: Mapping[str, Any],
    *,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    penalty: Any = None,
) -> Problem:
    """Check shapes, which are known under jit, and settle on one floating dtype.

    `designs` is keyed by part or by role; None stands for a constant.
    """
    given = by_part({k: v for k, v in designs.items() if v is not None}, model.parts, "A design")
    given = {part: jnp.asarray(design) for part, design in given.items()}
    y = jnp.asarray(y)
    floats = [a.dtype for a in given.values() if jnp.issubdtype(a.dtype, jnp.floating)]
    dtype = max([jnp.dtype("float32"), *(floats or [jnp.result_type(float)])], key=_item_size)
    if y.ndim == 0 or y.shape[1:] != model.event_shape or y.shape[0] == 0:
        raise InputError(f"y has shape {y.shape}, but needs {('rows', *model.event_shape)}.")
    count = y.shape[0]

    def column(value: Any, name: str) -> Array:
        value = jnp.asarray(value, dtype)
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
    if exposure is not None:
        for part in (part for part in model.parts if role_of(part) == "base"):
            offsets[part] = offsets.get(part, 0) + jnp.log(column(exposure, "exposure"))
    matrices = {part: matrix(part) for part in model.parts}
    ridge = {k: jnp.asarray(v, dtype) for k, v in ridge_weights(penalty, model.parts).items()}
    for part, vector in ridge.items():
        if vector.ndim:
            check_length(vector, matrices[part].shape[1], "penalty=", part)
    return Problem(
        y.astype(dtype),
        matrices,
        offsets,
        column(1 if weights is None else weights, "weights"),
        None if trials is None else column(trials, "trials"),
        ridge,
        tuple(part for part in model.parts if part not in given),
    )


def _item_size(dtype: Any) -> int:
    return dtype.itemsize


def _finite_design(problem: Problem, part: str) -> Array:
    """A design whose rows of zero weight cannot spoil a sum."""
    design = problem.designs[part]
    return jnp.where((problem.weights == 0)[:, None] & ~jnp.isfinite(design), 0, design)


def scale_problem(model: Model, problem: Problem) -> dict[str, Scaling]:
    """Each part's scaling, in the model's order."""
    with jax.default_matmul_precision("highest"):
        return {
            part: scale_design(
                measure_spread(_finite_design(problem, part), problem.weights),
                problem.penalty[part],
                spare_constant=problem.penalty[part].ndim == 0,
            )
            for part in model.parts
        }


def pack_problem(model: Model, problem: Problem, scalings: Mapping[str, Scaling]) -> Rows:
    """The problem's rows in internal coordinates, padded to whole chunks."""
    count = problem.y.shape[0]
    chunks = -(-count // chunk_rows())
    size = -(-count // chunks)

    def stack(array: Array, mode: str = "edge") -> Array:
        padding = [(0, chunks * size - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode).reshape(chunks, size, *array.shape[1:])

    def internal(part: str) -> Array:
        design = stack(_finite_design(problem, part))
        return jnp.einsum("cnp,pq->cqn", design, scalings[part].to_user, precision="highest")

    return Rows(
        stack(problem.y),
        {part: internal(part) for part in model.parts},
        {part: stack(offset) for part, offset in problem.offsets.items()},
        stack(problem.weights, "constant"),
        None if problem.trials is None else stack(problem.trials),
        scalar_parts(problem.constant, problem.offsets),
    )
