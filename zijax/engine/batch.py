"""The solver for a block of fits.

A few lanes work through the block. After each step a finished fit gives its lane to the next, so a
slow fit holds up nothing. When too few are left to fill the lanes the program returns their
states, and the caller puts them into a later block, or on an accelerator into fewer lanes.

A block is a `Problem` in which `y`, and any other array that is not shared, has a leading axis of
fits.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zijax.engine import rough, search
from zijax.engine.estimates import Estimates, count_coefficients, estimates_of
from zijax.engine.lanes import can_afford, earnings, power_of_two_within, widest_lanes
from zijax.engine.mixed.search import Accuracy
from zijax.engine.mixing import evaluate_freed
from zijax.engine.objective import Evaluation, evaluate
from zijax.engine.problem import Problem, pack_problem
from zijax.engine.rough import Precision
from zijax.engine.sandwich import determined_root, score_products, symmetric_root
from zijax.engine.search import Optimum, Search, Settings
from zijax.engine.starts import MOST_LOOKS
from zijax.engine.status import Status, has_null_space
from zijax.engine.totals import Totals, sum_totals
from zijax.engine.waiting import Waiting
from zijax.errors import InputError
from zijax.models.base import Model
from zijax.numerics.arrays import AnyArray, Tree
from zijax.numerics.devices import has_cpu_shapes
from zijax.numerics.matrices import never_stacked
from zijax.terms.chunks import chunk_rows
from zijax.terms.narrow import MOST_NARROW_COLUMNS, NarrowRows, narrow_if_few
from zijax.terms.rows import Rows
from zijax.terms.scaling import Scaling, internal_start, join_scalings, scale_design
from zijax.terms.spreads import traced_spread

_MOST_PRODUCTS = 1 << 23  # Values, in all. Beyond this the products cost too much memory.
_LONGEST_DELAY = 40  # Steps, which cost about as much as going back to the host for aimed starts.


class Geometry(NamedTuple):
    """How a block is worked through. `group` divides `lanes`."""

    block: int
    lanes: int
    """The fits that take a Newton step together."""
    group: int
    """The fits that pass over their rows together."""
    widened: int
    """The fits whose standard errors are widened together."""

    def narrowed(self, lanes: int) -> "Geometry":
        """The same block in fewer lanes."""
        return self._replace(lanes=lanes, group=min(self.group, lanes))


class Effort(NamedTuple):
    """What every fit is told. None of it causes recompilation."""

    start: dict[str, AnyArray]
    """For each part, on the user's scale; NaN asks for the default."""
    starts: AnyArray
    max_steps: AnyArray
    fewest: AnyArray
    """A fit with fewer observations is invalid."""


class Prepared(NamedTuple):
    """Each fit's state, and what stays the same from step to step."""

    scaling: Scaling
    totals: Totals
    settings: Settings
    search: Search
    precision: Precision | None = None
    """None if every pass is in float64."""


class GroupOutcome(NamedTuple):
    """What a mixed fit adds to its `Outcome`."""

    accuracy: Accuracy
    singular: Bool[Array, "*fits"]
    """The maximum has a variance of 0 or a correlation of ±1."""
    has_null_space: Bool[Array, "*fits"]
    """The status does not say, since a singular fit is on a boundary and may have none."""


class SmoothOutcome(NamedTuple):
    """What a fit with smooths or a learned type adds to its `Outcome`."""

    log_smoothing: Float[AnyArray, "*fits m"]
    edf: Float[AnyArray, "*fits p"]
    tests: Float[AnyArray, "*fits curves columns"]


class Outcome(NamedTuple):
    """One fit on the user's scale, or many along a leading axis.

    Any standard deviations and correlations follow the coefficients.
    """

    params: Float[Array, "*fits p"]
    """NaN where aliased."""
    bse: Float[Array, "*fits p"]
    llf: Float[Array, "*fits"]
    status: Int[Array, "*fits"]
    steps: Int[Array, "*fits"]
    nobs: Float[Array, "*fits"]
    aliased: Bool[Array, "*fits p"]
    n_params: Float[Array, "*fits"]
    """The coefficients that count towards AIC; under a penalty, their effective number."""
    groups: GroupOutcome | None = None
    smooths: SmoothOutcome | None = None

    @property
    def has_null_space(self) -> Bool[Array, "*fits"]:
        """Whether other coefficients fit just as well."""
        return has_null_space(self.status) if self.groups is None else self.groups.has_null_space


class Progress(NamedTuple):
    """What a block's program returns. An outcome means nothing until its fit is done."""

    outcome: Outcome
    root: Float[Array, "block p p"]
    """R with covariance RRᵀ."""
    search: Search
    precision: Precision | None
    rounds: Int[Array, ""]
    """The steps that the lanes took."""
    credit: Float[Array, ""] | None


class BlockRows(NamedTuple):
    """The rows of many fits. Each array is in `own` or in `shared`, and is None in the other."""

    own: Rows
    """With a leading axis of fits."""
    shared: Rows


def share_rows(own: Rows, shared: Rows) -> BlockRows:
    """The rows, with the products of their columns if every fit has the same."""
    if isinstance(shared, NarrowRows) or any(term.columns is None for term in shared.dense_terms):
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
    order = jnp.argsort(~chosen)

    def replace(index: Array, values: Array) -> Array:
        fits = jax.lax.dynamic_slice_in_dim(order, index * together, together)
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
            found = evaluate(model, eqx.combine(own, packed.shared), coefficients)
            if any(leaf.dtype != coefficients.dtype for leaf in found):
                raise InputError(
                    f"This model ({model.name}) does not compute in {coefficients.dtype}. Its "
                    "methods must follow their inputs' dtype."
                )
            return found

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


def _accelerator_plan(fits: int, most: int) -> Geometry:
    """Blocks of equal size, which is one of four in each doubling, and at most `most`."""
    size = math.ceil(fits / math.ceil(fits / most))
    step = power_of_two_within(size / 4, most)
    lanes = min(widest_lanes(size, max(most // 4, 1)), block := step * math.ceil(size / step))
    return Geometry(block, lanes, lanes, max(step // 2, 1))


def plan(rows: int, width: int, own_columns: int, *, shared: bool, fits: int) -> Geometry:
    """The geometry for fits with `width` coefficients, and `own_columns` values in a row each.

    `fits` is the number for each device. A CPU skips idle lanes and ignores it, so that batches of
    any size share a program.
    """
    values = rows * own_columns + 8 * width * width
    if not has_cpu_shapes():
        most = power_of_two_within((1 << 25) / (values + rows * width), 1 << 14)
        return _accelerator_plan(fits, most)
    # A wide fit's step is dear, even in an idle lane.
    in_block, most_lanes = (1 << 21, 16) if width > 8 else (1 << 20, 64)
    block = power_of_two_within(in_block / values, 1024)
    lanes = max(min(block // 4, most_lanes), 1)
    # A library's products gain from a large group. Plain sums need its rows to stay in cache.
    in_group = 16384 if width > MOST_NARROW_COLUMNS else 1024 if width > 8 else 2048
    group = power_of_two_within(in_group / min(rows, chunk_rows()), lanes) if shared else 1
    return Geometry(block, lanes, group, 1)


def own_arrays(block: Problem) -> Problem:
    """True in the place of each array that has an axis of fits, and false in the others'."""
    return dataclasses.replace(
        block,
        y=True,
        designs={part: design.ndim == 3 for part, design in block.designs.items()},
        offsets={part: offset.ndim == 2 for part, offset in block.offsets.items()},
        weights=block.weights.ndim == 2,
        trials=None if block.trials is None else block.trials.ndim == 2,
        penalty=dict.fromkeys(block.penalty, False),
        groups=jax.tree.map(lambda values: values.ndim == 2, block.groups),
    )


def over_fits(function: Callable, block: Problem, *others: Any, **options: Any) -> Any:
    """`function(problem, *others)` for each fit. Work on shared arrays alone is done once.

    The options are those of `vmap`.
    """
    own, shared = eqx.partition(block, own_arrays(block))
    return jax.vmap(lambda own, *others: function(eqx.combine(own, shared), *others), **options)(
        own, *others
    )


def scale_each(design: Array, weights: Array, penalty: Array) -> Scaling:
    """A part's scaling for each fit. The design or the weights, or both, have an axis of fits."""

    def scale(design: Array, weights: Array) -> Scaling:
        return never_stacked(scale_design)(traced_spread(design, weights), penalty)

    axes = (0 if design.ndim == 3 else None, 0 if weights.ndim == 2 else None)
    with jax.default_matmul_precision("highest"):
        return jax.vmap(scale, axes)(design, weights)


def _totals_of_block(model: Model, geometry: Geometry, own: Rows, shared: Rows) -> Totals:
    """A CPU sums a few fits at a time, so that the temporaries stay in cache."""

    def totals_of(own: Rows) -> Totals:
        return sum_totals(model, eqx.combine(own, shared))

    if has_cpu_shapes():
        return jax.lax.map(totals_of, own, batch_size=geometry.lanes)
    return jax.vmap(totals_of)(own)


def begin_block(
    model: Model, geometry: Geometry, block: Problem, scalings: dict[str, Scaling], effort: Effort
) -> tuple[BlockRows, Prepared]:
    """The rows in internal coordinates, and each fit's state before its first step."""
    own = own_arrays(block)
    own_scaling = {part: scalings[part].free.ndim == 2 for part in model.parts}
    own_scalings, shared_scalings = eqx.partition(scalings, own_scaling)

    def prepare(
        problem: Problem, scalings: dict[str, Scaling]
    ) -> tuple[Rows, Rows, Scaling, Settings]:
        scalings = eqx.combine(scalings, shared_scalings)
        scalings = {part: scalings[part] for part in model.parts}
        scaling = join_scalings(list(scalings.values()))
        rows = narrow_if_few(pack_problem(model, problem, scalings))
        start = internal_start(scalings, effort.start)
        limits = effort.starts, effort.max_steps, jnp.int32(MOST_LOOKS)
        settings = Settings(scaling.free, scaling.penalty, start, *limits)
        is_own = dataclasses.replace(
            rows,
            y=True,
            terms=tuple(own_scaling[part] for part in model.parts),
            offsets=own.offsets,
            weights=own.weights,
            trials=own.trials,
        )
        return *eqx.partition(rows, is_own), scaling, settings

    own_rows, shared_rows, scaling, settings = over_fits(
        prepare, block, own_scalings, out_axes=(0, None, 0, 0)
    )
    totals = _totals_of_block(model, geometry, own_rows, shared_rows)
    state = jax.vmap(functools.partial(search.begin, model))(totals, settings)
    too_few = jnp.maximum(totals.rows, totals.weight) < effort.fewest
    state = state._replace(done=state.done | too_few)
    return share_rows(own_rows, shared_rows), Prepared(scaling, totals, settings, state)


def _flatten(tree: Any, dtype: Any) -> tuple[Array, Callable[[Array], Any]]:
    """A matrix with a row for each fit, and the way back. A row moves in one kernel."""
    leaves, structure = jax.tree.flatten(tree)
    forms = [(leaf.shape[1:], leaf.dtype, leaf.size // len(leaf)) for leaf in leaves]

    def restore(matrix: Array) -> Any:
        pieces = jax.lax.split(matrix, [size for _, _, size in forms], axis=1)
        return structure.unflatten(
            piece.reshape(len(matrix), *shape).astype(kind)
            for piece, (shape, kind, _) in zip(pieces, forms, strict=True)
        )

    columns = [leaf.reshape(len(leaf), -1).astype(dtype) for leaf in leaves]
    return jnp.concatenate(columns, axis=1), restore


def outcome_of(optimum: Optimum, scaling: Scaling, totals: Totals, found: Estimates) -> Outcome:
    """What a batch keeps of one fit."""
    count = count_coefficients(optimum, scaling, found)
    return Outcome(
        jnp.where(scaling.aliased, jnp.nan, found.coefficients),
        jnp.where(found.estimable, jnp.sqrt((found.root**2).sum(axis=1)), jnp.nan),
        optimum.llf,
        optimum.status,
        optimum.steps,
        totals.weight,
        scaling.aliased,
        jnp.where(optimum.status == Status.INVALID.code, jnp.nan, count),
    )


def _report(optimum: Optimum, prepared: Prepared) -> tuple[Outcome, Array]:
    found = estimates_of(optimum, prepared.scaling)
    return outcome_of(optimum, prepared.scaling, prepared.totals, found), found.root


def _with_sandwiches(
    model: Model, geometry: Geometry, packed: BlockRows, optima: Optimum, done: Bool[Array, " fits"]
) -> Optimum:
    """The optima of a pseudo-likelihood, in which the finished fits have their sandwich."""

    def widening_of(fit: Array) -> Float[Array, "p p"]:
        own, optimum = take((packed.own, optima), fit)
        rows, root = eqx.combine(own, packed.shared), determined_root(optimum)
        return symmetric_root(score_products(model, rows, optimum.coefficients, root))

    widening = replace_chosen(optima.widening, done, widening_of, geometry.widened)
    return optima._replace(widening=widening)


class _Queue(NamedTuple):
    """A block's fits between steps."""

    states: Float[Array, "block values"]
    waiting: Waiting
    delay: Int[Array, ""]
    """The steps since a fit paused whose place no other could take."""
    rounds: Int[Array, ""]
    credit: Float[Array, ""] | None


def _wanting_rough(precision: Precision | None) -> Bool[Array, " fits"] | None:
    return None if precision is None else precision.wanted


def run_block(
    model: Model,
    geometry: Geometry,
    packed: BlockRows,
    prepared: Prepared,
    least: Int[Array, ""],
    credit: Float[Array, ""] | None = None,
) -> Progress:
    """Advance a block's fits until fewer than `least` are neither finished nor paused.

    It also stops if a paused fit has long been kept waiting while lanes are idle.
    Given a `credit` (see `lanes`), it also stops when that cannot pay for the idle lanes.
    """
    dtype = packed.own.y.dtype
    states, restore = _flatten((prepared.search, prepared.precision), dtype)
    constants, restore_constants = _flatten((prepared.totals, prepared.settings), dtype)
    rounded: Any = None if prepared.precision is None else rough.in_float32((model, packed))

    def goes_on(queue: _Queue) -> Array:
        enough = (queue.waiting.heights.sum() >= least) & (queue.delay < _LONGEST_DELAY)
        if queue.credit is None:
            return enough
        return enough & can_afford(queue.credit, queue.waiting.heights.max(), geometry.lanes)

    def step(queue: _Queue) -> _Queue:
        waiting, fits, count = queue.waiting.pop(geometry.lanes)
        busy = jnp.arange(geometry.lanes) < count
        lanes, precision = restore(take(queue.states, fits))
        trials = jax.vmap(lambda lane: lane.trial)(lanes)

        def passes(model: Model, packed: BlockRows) -> Evaluation:
            at = trials.astype(packed.own.y.dtype)
            found = evaluate_lanes(model, packed, fits, at, count, geometry.group)
            return jax.tree.map(lambda leaf: leaf.astype(dtype), found)

        told, steps = restore_constants(take(constants, fits)), lanes.steps
        if rounded is None:
            advance = functools.partial(search.advance, model)
            lanes = jax.vmap(advance)(lanes, passes(model, packed), *told)
        else:
            is_rough, rough_passes = precision.wanted[0], functools.partial(passes, *rounded)
            data = jax.lax.cond(is_rough, rough_passes, lambda: passes(model, packed))
            advance = functools.partial(rough.advance, model, is_rough)
            lanes, precision = jax.vmap(advance)(lanes, precision, data, *told)
        after, nowhere = _flatten((lanes, precision), dtype)[0], len(queue.states)
        useful = (busy & (lanes.steps > steps)).sum()
        is_delayed = (queue.delay > 0) | ((busy & lanes.paused).any() & (count < geometry.lanes))
        return _Queue(
            queue.states.at[jnp.where(busy, fits, nowhere)].set(after, mode="drop"),
            waiting.push(fits, busy & ~(lanes.done | lanes.paused), _wanting_rough(precision)),
            queue.delay + is_delayed,
            queue.rounds + 1,
            None if queue.credit is None else queue.credit + earnings(useful, geometry.lanes),
        )

    is_running = ~(prepared.search.done | prepared.search.paused)
    waiting = Waiting.of(is_running, _wanting_rough(prepared.precision))
    queue = _Queue(states, waiting, jnp.int32(0), jnp.int32(0), credit)
    queue = jax.lax.while_loop(goes_on, step, queue)
    state, precision = restore(queue.states)
    prepared = prepared._replace(search=state)
    with jax.default_matmul_precision("highest"):
        optima = jax.vmap(search.conclude)(prepared.search, prepared.totals, prepared.settings)
        if not model.has_likelihood:
            optima = _with_sandwiches(model, geometry, packed, optima, prepared.search.done)
        outcome, root = jax.vmap(_report)(optima, prepared)
    return Progress(outcome, root, state, precision, queue.rounds, queue.credit)


def widen_block(
    model: Model, geometry: Geometry, packed: BlockRows, prepared: Prepared
) -> tuple[Float[Array, "block p"], Float[Array, "block p p"]]:
    """A block's standard errors and covariance roots, widened for the mixtures that need it."""
    _, totals, settings, state, _ = prepared

    def widening_of(fit: Array) -> Float[Array, "p p"]:
        own, optimum, its_totals, its_settings = take((packed.own, optima, totals, settings), fit)
        freed = evaluate_freed(model, eqx.combine(own, packed.shared), optimum.coefficients)
        return search.widen(model, optimum, freed, its_totals, its_settings).widening

    with jax.default_matmul_precision("highest"):
        optima = jax.vmap(search.conclude)(state, totals, settings)
        needed = jax.vmap(functools.partial(search.needs_widening, model))(optima, totals)
        widening = replace_chosen(
            optima.widening, needed & state.done, widening_of, geometry.widened
        )
        outcome, root = jax.vmap(_report)(optima._replace(widening=widening), prepared)
        return outcome.bse, root
