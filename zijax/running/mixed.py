"""Running the solver on a mixed model in memory: threads share each pass, and keep the modes."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from zijax.engine.mixed import search
from zijax.engine.mixed.estimates import with_variance_scaling
from zijax.engine.mixed.laplace_error import laplace_error
from zijax.engine.mixed.marginal import Modes, Request, Sums, evaluate_marginal, no_modes
from zijax.engine.mixed.quadrature import Rules, rules_for
from zijax.engine.mixed.search import MixedOptimum
from zijax.engine.objective import Evaluation
from zijax.engine.search import Settings
from zijax.engine.starts import AUTOMATIC
from zijax.engine.status import Status, reached_maximum
from zijax.engine.totals import Totals, sum_totals, with_variances
from zijax.frames.dataset import Dataset
from zijax.frames.groups import structure_of
from zijax.frames.machine import core_count
from zijax.models.base import Model
from zijax.numerics.devices import current_platform, has_cpu_shapes
from zijax.running.clusters import MANY_CHUNKS, ClusterPlan, plan_clusters
from zijax.running.packing import (
    LEAST_ACCELERATOR_ROWS,
    PackedRows,
    aligned_empty,
    constant_parts,
    dataset_spreads,
    power_of_two,
    scale_spreads,
    to_device,
    with_all_offsets,
    with_idle_columns,
)
from zijax.running.programs import Use, blas_on_one_thread, compiled, in_float64
from zijax.running.specification import Options
from zijax.running.threads import ThreadPool
from zijax.terms.chunks import Shape, pack
from zijax.terms.factors import Factors
from zijax.terms.narrow import narrow_if_few
from zijax.terms.scaling import Scaling, bases_of, join_scalings, scale_design
from zijax.terms.spreads import design_spread
from zijax.terms.structure import Structure
from zijax.terms.variances import orthonormal_effects

_FEW_ROWS, _FEW_EFFECTS = 4000, 64  # The effects are those beyond the largest factor's.
_SHARED_FACTORISATION = 500
_SAMPLE_SHARE, _MOST_SAMPLE_CHUNKS, _MOST_SAMPLE_STEPS = 1 / 8, 8, 20


@dataclass(frozen=True, eq=False)
class ClusteredRows:
    """A dataset in internal coordinates, as a stack of chunks for each thread."""

    structure: Structure
    plan: ClusterPlan
    scalings: dict[str, Scaling]
    """Of each part, and then of θ."""
    effect_basis: np.ndarray
    """The user's effects are this times the internal ones."""
    stacks: list[PackedRows]
    map: Callable
    use: Use

    def each(
        self, function: Callable, *shared: Any, states: list | None = None
    ) -> tuple[Any, list]:
        """`function(packed, state, *shared)` gives a sum and a new state for each stack."""
        program = compiled(function, current_platform(), self.use)

        @in_float64
        def of_stack(packed: PackedRows, state: Any) -> tuple[Any, Any]:
            total, state = program(packed, state, *shared)
            return jax.tree.map(np.asarray, total), state

        found = list(self.map(of_stack, self.stacks, states or [None] * len(self.stacks)))
        totals, states = map(list, zip(*found, strict=True))
        return jax.tree.map(lambda *each: sum(each[1:], each[0]), *totals), states

    @property
    def sample(self) -> "ClusteredRows | None":
        """If the chunks are many, a few of them. They share the programs of the whole."""
        if (chunks := len(self.plan.sizes)) < MANY_CHUNKS:
            return None
        wanted = int(min(_SAMPLE_SHARE * chunks, _MOST_SAMPLE_CHUNKS))
        stacks = self.stacks[:wanted]
        used = min(math.ceil(wanted / len(stacks)), *(int(each.used) for each in stacks))
        few = jax.device_put(np.int32(used))
        return replace(self, stacks=[each._replace(used=few) for each in stacks])

    def by_level(self, modes: list[Modes]) -> Modes:
        """The stacks' modes together, with a last axis of the user's levels."""
        used = (
            jax.tree.map(lambda leaf, stack=stack: np.asarray(leaf)[: int(stack.used)], own)
            for own, stack in zip(modes, self.stacks, strict=True)
        )
        joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *used)
        return Modes._make(
            tuple(self.plan.by_level(*each) for each in enumerate(field)) for field in joined
        )


def _is_cheap(dataset: Dataset, structure: Structure) -> bool:
    """Whether a fit is so quick that padding it costs less than compiling for another size."""
    sizes = sorted(len(own) * len(dataset.groups[own[0]].levels) for own in structure.by_factor)
    few_rows = _FEW_ROWS if has_cpu_shapes() else LEAST_ACCELERATOR_ROWS
    return dataset.size <= few_rows and sum(sizes[:-1]) <= _FEW_EFFECTS


@contextlib.contextmanager
def clustered(dataset: Dataset, options: Options) -> Iterator[ClusteredRows]:
    """A dataset's rows, packed once."""
    structure, constant = structure_of(dataset.groups), constant_parts(dataset)
    roomy = _is_cheap(dataset, structure)
    plan = plan_clusters(dataset.groups, roomy=roomy)
    scalings = scale_spreads(dataset_spreads(dataset), options.penalty)
    if roomy:
        scalings, dataset = (
            with_idle_columns(scalings, constant),
            with_all_offsets(dataset, constant),
        )
    rows = dataset.as_rows(constant)
    terms, basis = orthonormal_effects(
        structure,
        Factors.among(rows, structure).terms,
        lambda design: scale_design(design_spread(design, dataset.row_weights), 0.0),
    )
    rows = replace(rows, terms=(*rows.dense_terms, *terms))
    chunks, length = plan.positions.shape
    workers = min(core_count(), chunks) if has_cpu_shapes() else 1
    edges = np.ceil(np.linspace(0, chunks, workers + 1)).astype(int).tolist()
    # A power of two lets data of about the same size reuse the program. Only a CPU is not sent the
    # spare chunks.
    shape = Shape(power_of_two(chunks / workers) if has_cpu_shapes() else chunks, length)

    @in_float64
    def packed(first: int, last: int) -> PackedRows:
        arranged = plan.arrange(rows, structure.factors, slice(first, last))
        stack = pack(arranged, bases_of(scalings), shape, aligned_empty)
        return PackedRows(to_device(stack), jax.device_put(np.int32(last - first)))

    # On a busy machine, LAPACK's threads make a small factorisation a hundred times slower.
    is_small = 0 < sum(sorted(plan.levels)[:-1]) < _SHARED_FACTORISATION
    limit = blas_on_one_thread() if is_small else contextlib.nullcontext()
    with limit, ThreadPool(workers) as pool:
        shared = pool.map if workers > 1 else map
        stacks = list(itertools.starmap(packed, itertools.pairwise(edges)))
        scalings = with_variance_scaling(scalings, structure)
        is_crossed = chunks == 1 and len(plan.levels) > 1
        use = "small mixed" if roomy else "crossed" if is_crossed else "mixed"
        yield ClusteredRows(structure, plan, scalings, basis.astype(float), stacks, shared, use)


def _sum_totals(
    packed: PackedRows, _: None, model: Model, structure: Structure
) -> tuple[Totals, None]:
    return with_variances(sum_totals(model, packed.rows, packed.used), structure), None


def evaluate_stack(
    packed: PackedRows,
    known: Modes,
    model: Model,
    structure: Structure,
    rules: Rules | None,
    request: Request,
) -> tuple[Sums, Modes]:
    """One pass over a stack, as `ClusteredRows.each` takes it."""
    rows = narrow_if_few(packed.rows)
    return evaluate_marginal(model, rows, structure, rules, request, known, packed.used)


def _laplace_error(
    packed: PackedRows, modes: Modes, model: Model, structure: Structure, at: tuple[Array, Array]
) -> tuple[tuple[Array, Array], None]:
    return laplace_error(model, packed.rows, structure, *at, modes, packed.used), None


class MixedMaximum(NamedTuple):
    """The solver's optimum, and the modes of each stack."""

    found: MixedOptimum
    modes: list[Modes]
    evaluate: Callable[[np.ndarray], Evaluation]
    """One pass at other parameters, under the final rule."""


def _search(
    source: ClusteredRows, model: Model, rules: Rules | None, totals: Totals, settings: Settings
) -> tuple[MixedOptimum, list[Modes], Array]:
    """The optimum, its modes, and the final rule."""
    begin, advance, conclude = (
        compiled(each, current_platform(), "small")
        for each in (search.begin, search.advance, search.conclude)
    )
    structure, settings = source.structure, jax.device_put(settings)
    state, order = begin(model, structure, totals, settings)
    latest = best = [no_modes(each.rows, structure, len(settings.free)) for each in source.stacks]
    while not order.done:
        known = best if order.from_best else latest
        sums, modes = source.each(
            evaluate_stack, model, structure, rules, order.request, states=known
        )
        state, order = advance(model, structure, rules, state, sums, totals, settings)
        latest = modes if order.keep_latest else latest
        best = latest if order.keep_best else best
    return jax.device_get(conclude(model, structure, rules, state, totals)), best, state.rule


def _totals(source: ClusteredRows, model: Model) -> Totals:
    return jax.device_put(source.each(_sum_totals, model, source.structure)[0])


def _started_from_sample(
    sample: ClusteredRows, model: Model, rules: Rules | None, whole: Totals, settings: Settings
) -> Settings:
    """The settings with a sample's fit as the start, which halves the passes over all the rows."""
    totals = _totals(sample, model)
    share = float(totals.weight) / float(whole.weight)
    steps = np.minimum(settings.max_steps, np.int32(_MOST_SAMPLE_STEPS))
    own = settings._replace(penalty=share * settings.penalty, starts=np.int32(1), max_steps=steps)
    rough = _search(sample, model, rules, totals, own)[0].optimum
    is_usable = rough.status == Status.CONVERGED.code
    return settings._replace(start=rough.coefficients) if is_usable else settings


@in_float64
def maximise_marginal(source: ClusteredRows, model: Model, options: Options) -> MixedMaximum:
    """The optimum, in the source's scaling."""
    structure, scaling = source.structure, join_scalings(list(source.scalings.values()))
    rules, totals = jax.device_put(rules_for(structure, options.quadrature)), _totals(source, model)
    effort = map(np.int32, (options.starts or AUTOMATIC, options.max_steps, 0))
    coordinates = source.scalings, source.effect_basis
    start = search.internal_mixed_start(model, structure, totals, *coordinates, options.start)
    settings = Settings._make((scaling.free, scaling.penalty, start, *effort))
    if (sample := source.sample) is not None and not options.start and float(totals.weight) > 0:
        settings = _started_from_sample(sample, model, rules, totals, settings)
    found, best, rule = _search(source, model, rules, totals, settings)
    if rules is None and options.quadrature == "auto" and reached_maximum(found.optimum.status):
        error, _ = source.each(_laplace_error, model, structure, found.at_modes, states=best)
        found = search.with_laplace_error(found, *error)

    def evaluate(parameters: np.ndarray) -> Evaluation:
        shift = parameters - found.at_modes[0]
        request = Request._make((parameters, shift, found.units, rule, np.False_))
        sums, _ = source.each(evaluate_stack, model, structure, rules, request, states=best)
        return sums.evaluation

    return MixedMaximum(found, best, evaluate)
