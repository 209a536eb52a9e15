"""Where an output layer's biases start: at the level of the training responses."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from zijax.engine.arguments import with_role
from zijax.errors import InputError
from zijax.models.arguments import as_array
from zijax.models.base import Model
from zijax.nn.output import entry_values
from zijax.numerics.promotion import standard_promotion


def _levels(model: Model, y: Array, given: dict[str, Array], many: bool) -> dict[str, Array]:
    """The model's own start for one output, from the rows that can be used."""
    trials, exposure = given.get("trials"), given.get("exposure")
    usable = model.in_support(y, trials) & (given.get("mask", 1) != 0)
    usable = usable if exposure is None else usable & (exposure > 0)
    statistics = model.start_statistics(y, trials)
    means = {k: jnp.broadcast_to(v, usable.shape).mean(where=usable) for k, v in statistics.items()}
    levels = {part: jnp.asarray(level, y.dtype) for part, level in model.start(means).items()}
    levels = {part: jnp.where(jnp.isfinite(levels[part]), levels[part], 0) for part in model.parts}
    if many and model.has_log_link:
        # Among many outputs some are all zeros. Those start at half a count in all their rows.
        empty, rare = model.degeneracy(means), jnp.log(0.5 / usable.sum().astype(y.dtype))
        levels |= {k: jnp.where(empty, rare, levels[k]) for k in with_role(model.parts, "base")}
    if exposure is not None:
        # An output with nothing to go by still starts at a mean near 1, whatever the units.
        counted = jnp.where(usable.any(), usable, exposure > 0)
        usual = jnp.nan_to_num(jnp.log(exposure.mean(where=counted)))
        levels |= {part: levels[part] - usual for part in with_role(model.parts, "base")}
    return levels


@eqx.filter_jit
@standard_promotion()
def _all_levels(model: Model, y: Array, given: dict[str, Array], many: bool) -> dict[str, Array]:
    if many:
        return jax.vmap(lambda y, given: _levels(model, y, given, many), in_axes=1)(y, given)
    return _levels(model, y, given, many)


def starting_biases(
    model: Model, outputs: tuple[int, ...], dtype: Any, y: Any, **by_row: Any
) -> dict[str, Array]:
    """Each part's biases, of the shape `outputs`. `by_row` has `trials`, `exposure` and `mask`."""
    given = {name: value for name, value in by_row.items() if value is not None}
    if y is None:
        for name in sorted(given.keys() - {"trials"}):
            raise InputError(f"{name}= describes the training responses, so pass y= too.")
        return {part: jnp.zeros(outputs, dtype) for part in model.parts}
    y = as_array(y, "y").astype(dtype)
    if y.ndim == 0 or y.shape[1:] != outputs + model.event_shape:
        needed = ("rows", *outputs, *model.event_shape)
        raise InputError(f"y has shape {y.shape}, but needs {needed}.")
    if model.needs_trials != ("trials" in given):
        need = "needs" if model.needs_trials else "takes no"
        raise InputError(f"With y=, the model ({model.name}) {need} trials=.")
    if "trials" in given and not outputs:
        given["trials"] = jnp.broadcast_to(as_array(given["trials"], "trials="), y.shape[:1])
    arrays = {k: entry_values(v, f"{k}=", y.shape[:1], outputs) for k, v in given.items()}
    return _all_levels(model, y, {k: v.astype(dtype) for k, v in arrays.items()}, bool(outputs))
