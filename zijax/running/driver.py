"""The one driver: it runs the solver on any source of rows, and returns NumPy arrays."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from zijax.engine import search
from zijax.engine.mixing import evaluate_freed
from zijax.engine.objective import Evaluation, evaluate
from zijax.engine.problem import Problem
from zijax.engine.sandwich import determined_root, score_products, symmetric_root
from zijax.engine.search import Optimum, Search, Settings
from zijax.engine.sharding import Devices
from zijax.engine.starts import AUTOMATIC, MOST_LOOKS
from zijax.engine.status import Status, has_null_space
from zijax.engine.totals import Totals, sum_totals
from zijax.frames.dataset import response_of
from zijax.models.base import Model
from zijax.numerics.devices import current_platform
from zijax.running.aiming import aim
from zijax.running.packing import PackedRows
from zijax.running.programs import blas_on_one_thread, compiled, in_float64, plainly_compiled
from zijax.running.sources import Source
from zijax.running.specification import Options
from zijax.terms.narrow import narrow_if_few
from zijax.terms.rows import Rows
from zijax.terms.scaling import internal_start

# The passes, as a source takes them. On a mesh, `used` has an axis of length 1.


def _rows(devices: Devices, packed: PackedRows) -> Rows:
    """A mesh's programs lack the compiler's options that narrow rows need."""
    return packed.rows if devices.axes else narrow_if_few(packed.rows)


def _sum_totals(devices: Devices, packed: PackedRows, model: Model) -> Totals:
    """What the solver needs to know before it starts."""
    return devices.add(sum_totals(model, _rows(devices, packed), packed.used.sum()))


def _evaluate(devices: Devices, packed: PackedRows, model: Model, trial: Array) -> Evaluation:
    return devices.add(evaluate(model, _rows(devices, packed), trial, packed.used.sum()))


def _evaluate_freed(
    devices: Devices, packed: PackedRows, model: Model, coefficients: Array
) -> tuple[Evaluation, Array]:
    return devices.add(
        evaluate_freed(model, _rows(devices, packed), coefficients, packed.used.sum())
    )


def _score_products(
    devices: Devices, packed: PackedRows, model: Model, coefficients: Array, root: Array
) -> Array:
    return devices.add(
        score_products(model, _rows(devices, packed), coefficients, root, packed.used.sum())
    )


def _begin_in_program(
    devices: Devices, packed: PackedRows, model: Model, settings: Settings
) -> tuple[Totals, Search]:
    totals = _sum_totals(devices, packed, model)
    return totals, search.begin(model, totals, settings)


def _proceed_in_program(
    devices: Devices,
    packed: PackedRows,
    model: Model,
    state: Search,
    totals: Totals,
    settings: Settings,
) -> tuple[Search, Optimum]:
    used = packed.used.sum()
    state = search.proceed(
        model, state, _rows(devices, packed), totals, settings, used, devices.add
    )
    return state, search.conclude(state, totals, settings)


_begin = plainly_compiled(search.begin)
_advance = plainly_compiled(search.advance)
_conclude = plainly_compiled(search.conclude)
_determined_root = plainly_compiled(determined_root)
_symmetric_root = plainly_compiled(symmetric_root)


def _prepare(source: Source, model: Model, options: Options) -> tuple[Totals, Settings, Search]:
    """The first pass, the options in the solver's coordinates, and its state before any step."""
    scaling, start = source.packing.scaling, internal_start(source.packing.scalings, options.start)
    # Only a dataset in memory can be looked at for aimed starts.
    looks = 0 if source.dataset is None else MOST_LOOKS
    effort = map(np.int32, (options.starts or AUTOMATIC, options.max_steps, looks))
    settings = Settings._make((scaling.free, scaling.penalty, start, *effort))
    # Any threads of the source's make the first pass while this one fits the sample.
    first_pass = source.begin_sum(_sum_totals, model)
    if source.sample is not None and not options.start:
        # From the fit to a sample, Newton's method needs three or four passes over the rest.
        rough, *_ = _search(source.sample, model, options)
        if rough.status == Status.CONVERGED.code:
            settings = settings._replace(start=rough.coefficients)
    if source.is_one_program:
        totals, state = source.sum(_begin_in_program, model, settings)
        return totals, settings, state
    totals = first_pass()
    return totals, settings, _begin(model, totals, settings)


def _proceed(
    source: Source, model: Model, state: Search, totals: Totals, settings: Settings
) -> tuple[Search, Optimum]:
    """Take steps until the search is done or paused: in one program, or else from the host."""
    if source.is_one_program:
        return source.sum(_proceed_in_program, model, state, totals, settings)
    while not (state.done or state.paused):
        data = source.sum(_evaluate, model, jax.tree.map(np.asarray, state.climb).trial)
        state = _advance(model, state, data, totals, settings)
    return state, _conclude(state, totals, settings)


def _aim(source: Source, model: Model, options: Options, state: Search) -> Search:
    """`aim`, for a dataset as a block of one fit."""
    dataset, packing = source.dataset, source.packing
    assert dataset is not None
    arrays: Any = response_of(dataset)[None], dataset.designs, dataset.offsets, dataset.row_weights
    block = Problem(*arrays, dataset.trials, options.penalty, packing.constant)  # pyright: ignore[reportArgumentType, reportCallIssue]
    state = jax.tree.map(lambda leaf: np.asarray(leaf)[None], state)
    with blas_on_one_thread():
        state = aim(model, block, packing.scalings, state)
    return jax.tree.map(lambda leaf: leaf[0, ...], state)


def _search(source: Source, model: Model, options: Options) -> tuple[Optimum, Totals, Settings]:
    totals, settings, state = _prepare(source, model, options)
    state, optimum = _proceed(source, model, state, totals, settings)
    while state.paused:
        state = _aim(source, model, options, state)
        state, optimum = _proceed(source, model, state, totals, settings)
    return jax.device_get(optimum), totals, settings


def default_start_of(source: Source, model: Model) -> tuple[Totals, np.ndarray]:
    """The first pass, and the default start in the source's scaling."""
    totals, _, state = _prepare(replace(source, sample=None), model, Options({}, {}))
    return jax.device_get((totals, state.origin))


def evaluate_at(source: Source, model: Model, coefficients: np.ndarray) -> Evaluation:
    """One pass, at coefficients in the source's scaling."""
    return jax.device_get(source.sum(_evaluate, model, coefficients))


@in_float64
def maximise(
    source: Source, model: Model, options: Options, known: Status | None = None
) -> Optimum:
    """The optimum, in the source's scaling. `known` is the status of an optimal start."""
    optimum, totals, settings = _search(source, model, options)
    if known is not None:
        optimum = optimum._replace(status=np.asarray(known.code, np.int32))
    if not model.has_likelihood:
        root = np.asarray(_determined_root(optimum))
        products = source.sum(_score_products, model, optimum.coefficients, root)
        return optimum._replace(widening=np.asarray(_symmetric_root(products)))
    if not (model.mixing_parts and has_null_space(optimum.status)):
        return optimum
    # A mixture on a boundary takes one more pass, for its standard errors.
    freed = source.sum(_evaluate_freed, model, optimum.coefficients)
    widen = compiled(search.widen, current_platform(), source.use)
    return jax.device_get(widen(model, optimum, freed, totals, settings))
