"""Replicates that are drawn on the device as the batch engine asks for them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zijax.engine.problem import Problem
from zijax.errors import InputError
from zijax.frames import Dataset
from zijax.frames.limits import checked_count, listed_numbers
from zijax.models.base import Model
from zijax.results.seeds import SEED_LIMIT, whole_seed
from zijax.running.batch_sources import shared_problem
from zijax.running.batches import Job
from zijax.running.programs import in_float64
from zijax.running.rowwise import over_rows
from zijax.running.specification import Options
from zijax.studies.device import TRACING_ERRORS, block_length, in_blocks, not_traceable
from zijax.studies.effects import TrueEffects

_STREAM = 16  # Rows to a random stream, so that padding changes no draw. It divides every length.
_EFFECTS_STREAM = 2**32 - 1  # No replicate has so many rows that it reaches this one.


class Truth(NamedTuple):
    """Where responses come from: a model, and its predictors in each row of a design."""

    model: Model
    at: dict[str, Float[np.ndarray, " rows"]]
    seed: int
    resample: bool = False
    """Whether each replicate draws its rows from the design, or takes them in turn."""
    effects: TrueEffects | None = None
    """Any random effects, which `at` leaves out. Each replicate draws its own."""


def truth_of(
    model: Model, dataset: Dataset, parameters: np.ndarray, seed: int, *, resample: bool = False
) -> Truth:
    """A model in a dataset's rows, given its coefficients and then any variance parameters."""
    coefficients, variances = np.split(parameters, [dataset.width])
    at = dataset.as_rows().without_groups().predictors(coefficients)
    return Truth(model, at, seed, resample, TrueEffects.of(dataset.groups, variances))


def replicate_numbers(replicates: Any) -> np.ndarray:
    """The `replicates=` argument: a count, or the numbers themselves."""
    if hasattr(replicates, "__index__") and np.ndim(replicates) == 0:
        replicates = range(checked_count(replicates.__index__(), 1, "replicates="))
    numbers = listed_numbers(replicates, "replicates=")
    valid = numbers.ndim == 1 and numbers.size and numbers.dtype.kind in "iu"
    if not (valid and 0 <= numbers.min() <= numbers.max() < 2**32):
        raise InputError(
            "replicates= takes a whole number of at least 1, or the numbers of the replicates, "
            "such as range(1000, 2000)."
        )
    distinct = np.sort(numbers)
    if (distinct[1:] == distinct[:-1]).any():
        raise InputError("replicates= has a number more than once.")
    return distinct.astype(np.int64)


def settle_seed(seed: Any) -> int:
    """The `seed=` argument as the integer that a result keeps."""
    if (seed := whole_seed(seed)) >= SEED_LIMIT:
        raise InputError(f"seed= must be under 2**63, not {seed}.")
    return seed


def mean_of(model: Any, at: dict[str, Array]) -> Array:
    """The mean of a model or a family, as `over_rows` takes it."""
    return model.mean(at)


def check_defined(truth: Truth) -> None:
    """Refuse a true model that is no distribution in some row."""
    means = over_rows(mean_of, truth.model, rows=truth.at)
    if len(broken := np.argwhere(~np.isfinite(means))):
        raise InputError(
            f"The true model has no finite mean in row {broken[0, 0]} of the design. "
            f"{truth.model.range_note or 'Check params=.'}"
        )


@eqx.filter_jit
def _draw(
    model: Model,
    at: dict[str, Array],
    seed: Int[Array, ""],
    resample: bool,
    effects: TrueEffects | None,
    length: int,
    numbers: Int[Array, " fits"],
) -> tuple[Float[Array, "fits length *event"], Int[Array, "fits length"]]:
    """Each replicate's responses, and the rows of the design that they belong to."""
    pool, root = len(at[model.parts[0]]), jax.random.key(seed, impl="threefry2x32")

    def stream(key: Array, index: Array) -> tuple[Array, Array]:
        row_key, response_key = jax.random.split(jax.random.fold_in(key, index))
        rows = (index * _STREAM + jnp.arange(_STREAM)) % pool
        if resample:
            rows = jax.random.randint(row_key, (_STREAM,), 0, pool)
        own = {name: each[rows] for name, each in at.items()}
        if effects is not None:
            moves = effects.draw(jax.random.fold_in(key, np.uint32(_EFFECTS_STREAM)), rows)
            own |= {part: own[part] + move for part, move in moves.items()}
        return model.sample(response_key, own), rows

    def replicate(number: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(root, number.astype(jnp.uint32))
        y, rows = jax.vmap(functools.partial(stream, key))(jnp.arange(length // _STREAM))
        return y.reshape(length, *model.event_shape), rows.reshape(length)

    return jax.vmap(replicate)(numbers)


def _draw_from(truth: Truth, length: int, numbers: np.ndarray) -> tuple[Array, Array]:
    model, at, seed, resample, effects = truth
    arguments: Any = (model, at, np.asarray(seed), resample, effects, length, numbers)
    return _draw(*arguments)


@in_float64
def draw_responses(truth: Truth, length: int, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The responses that a job fits, and their rows of the design, on the host."""
    block = block_length(length * (1 + math.prod(truth.model.event_shape)))
    return in_blocks(functools.partial(_draw_from, truth, length), numbers, block)


@eqx.filter_jit
def _gather(pool: Problem, rows: Int[Array, "fits length"], size: Int[Array, ""]) -> Problem:
    block = pool.map_rows(lambda values: values[rows])
    return dataclasses.replace(block, weights=block.weights * (jnp.arange(rows.shape[1]) < size))


@eqx.filter_jit
def reweigh(function: Callable, size: int, y: Array, weights: Array) -> Array:
    """The function sees a replicate's own rows, and none of the padding."""
    try:
        factors = jax.vmap(function)(y[:, :size])
    except TRACING_ERRORS as error:
        raise not_traceable("A function given as weights", error) from error
    if not isinstance(factors, jax.Array) or factors.shape != (len(y), size):
        raise InputError("A function given as weights must return one number for each row.")
    factors = jnp.pad(factors.astype(weights.dtype), ((0, 0), (0, y.shape[1] - size)))
    weights = jnp.broadcast_to(weights, factors.shape)
    return jnp.where(weights == 0, 0, weights * factors)


@in_float64
def simulation_job(
    truth: Truth,
    dataset: Dataset,
    options: Options,
    numbers: np.ndarray,
    *,
    size: int,
    length: int,
    weigh: Callable | None = None,
) -> Job:
    """Replicates of `size` rows, padded to `length`, for a model whose designs are the dataset's.

    The dataset has the truth's rows. `weigh` gives weights from a replicate's response.
    """
    pool = len(dataset.index)
    if truth.resample:
        shared = shared_problem(dataset, options, pool)
    else:
        shared = shared_problem(dataset.take(np.arange(size) % pool), options, length)

    def assemble(y: Any, rows: Any, call: Callable) -> Problem:
        block = call(_gather, shared, rows, np.asarray(size)) if truth.resample else shared
        weights = block.weights if weigh is None else call(reweigh, weigh, size, y, block.weights)
        return dataclasses.replace(block, y=y, weights=weights)

    def load(numbers: np.ndarray) -> Problem:
        y, rows = _draw_from(truth, length, numbers)
        return assemble(y, rows, lambda function, *arguments: function(*arguments))

    blank = np.zeros((1, length, *truth.model.event_shape)), np.zeros((1, length), int)
    return Job(numbers, load, assemble(*blank, eqx.filter_eval_shape), groups=dataset.groups)
