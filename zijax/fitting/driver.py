"""Running the solver on a checked dataset.

Data that fit one stack of chunks are solved in a compiled loop. Larger data are cut
into pieces, and the host shares each pass among the cores: XLA runs a loop on one core only.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from zijax.engine import search
from zijax.engine.derivatives import evaluate
from zijax.engine.mixing import evaluate_freed
from zijax.engine.problem import Problem
from zijax.engine.rows import Rows
from zijax.engine.scaling import Scaling, join_scalings
from zijax.engine.search import Optimum, Search, Settings
from zijax.engine.starts import MOST_LOOKS
from zijax.engine.status import LOOSE_STATUSES, Status
from zijax.engine.survey import Survey, survey
from zijax.fitting.aiming import aim
from zijax.fitting.options import Options
from zijax.fitting.packing import (
    SMALL,
    Piece,
    constant_parts,
    large_shape,
    make_settings,
    pack,
    packer,
    pad_scalings,
    row_weights,
    scale_dataset,
)
from zijax.fitting.programs import Use, compiled, in_float64
from zijax.frames import Dataset
from zijax.frames.machine import core_count
from zijax.models.base import Model

SumOverPieces = Callable[[Callable[[Piece], Any]], Any]
"""Applies a function to every piece of the data, and adds up the results."""

Look = Callable[[Search], Search]
"""Resumes a paused search with aimed starts."""

_SUBSAMPLE = 32_768

_begin = eqx.filter_jit(search.begin)
_advance = eqx.filter_jit(search.advance)
_conclude = eqx.filter_jit(search.conclude)


def add_up(results: Iterable[Any]) -> Any:
    """The sum of pytrees of arrays, in NumPy and in a fixed order."""
    return functools.reduce(lambda a, b: jax.tree.map(np.add, a, b), results)


def _finish(
    model: Model,
    total: SumOverPieces,
    optimum: Optimum,
    totals: Survey,
    settings: Settings,
    known: Status | None,
    use: Use,
) -> Optimum:
    """The optimum in NumPy, after the one more pass that a mixture on a boundary needs."""
    optimum = jax.device_get(optimum)
    if known is not None:
        optimum = optimum._replace(status=np.asarray(known.code, np.int32))
    at_limit = Status.from_code(optimum.status) in LOOSE_STATUSES
    if not (at_limit and model.mixing_parts):
        return optimum
    evaluate_piece, widen = (
        compiled(function, jax.default_backend(), use)
        for function in (evaluate_freed, search.widen)
    )
    at = optimum.coefficients
    freed = total(lambda piece: jax.device_get(evaluate_piece(model, piece.rows, at, piece.used)))
    return jax.device_get(widen(model, optimum, freed, totals, settings))


def _prepare(model: Model, rows: Rows, settings: Settings, used: Any) -> tuple[Survey, Search]:
    totals = survey(model, rows, used)
    return totals, search.begin(model, totals, settings)


def _proceed(
    model: Model, state: Search, rows: Rows, totals: Survey, settings: Settings, used: Any
) -> tuple[Search, Optimum]:
    state = search.proceed(model, state, rows, totals, settings, used)
    return state, search.conclude(state, totals, settings)


def _solve_piece(
    model: Model, piece: Piece, settings: Settings, look: Look, known: Status | None, use: Use
) -> Optimum:
    """`search.run`, in several programs, so that the search can pause."""
    prepare, proceed = (compiled(each, jax.default_backend(), use) for each in (_prepare, _proceed))
    settings = settings._replace(looks=np.int32(MOST_LOOKS))
    totals, state = prepare(model, piece.rows, settings, piece.used)
    inputs = piece.rows, totals, settings, piece.used
    state, optimum = proceed(model, state, *inputs)
    while state.paused:
        state, optimum = proceed(model, look(state), *inputs)
    return _finish(model, lambda function: function(piece), optimum, totals, settings, known, use)


def _look_at(
    model: Model, dataset: Dataset, options: Options, scalings: dict[str, Scaling]
) -> Look:
    """`aim`, for a dataset as a block of one fit."""

    def look(state: Search) -> Search:
        assert dataset.y is not None
        arrays: Any = dataset.y[None], dataset.designs, dataset.offsets, row_weights(dataset)
        block = Problem(*arrays, dataset.trials, options.penalty, constant_parts(dataset))  # pyright: ignore[reportArgumentType, reportCallIssue]
        state = jax.tree.map(lambda leaf: np.asarray(leaf)[None], state)
        return jax.tree.map(lambda leaf: leaf[0, ...], aim(model, block, scalings, state))

    return look


@in_float64
def solve_in_passes(
    model: Model,
    total: SumOverPieces,
    settings: Settings,
    look: Look | None = None,
    known: Status | None = None,
) -> Optimum:
    """The solver's loop on the host, for data that no one program can see whole."""
    survey_piece, evaluate_piece = (
        compiled(function, jax.default_backend(), "piece") for function in (survey, evaluate)
    )
    totals = total(lambda piece: jax.device_get(survey_piece(model, piece.rows, piece.used)))
    settings = settings._replace(looks=np.int32(0 if look is None else MOST_LOOKS))
    state = _begin(model, totals, settings)
    while not state.done:
        trial = jax.tree.map(np.asarray, state.climb).trial
        data = total(
            lambda piece, at=trial: jax.device_get(
                evaluate_piece(model, piece.rows, at, piece.used)
            )
        )
        state = _advance(model, state, data, totals, settings)
        if look is not None and state.paused:
            state = look(state)
    optimum = _conclude(state, totals, settings)
    return _finish(model, total, optimum, totals, settings, known, "piece")


def _subsample(dataset: Dataset, count: int) -> Dataset:
    """One row from each of many equal stretches, weighted to stand for the whole."""
    edges = np.linspace(0, count, _SUBSAMPLE + 1).astype(np.intp)
    rows = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    sample = replace(dataset, frame=None).take(rows)
    return replace(sample, weights=row_weights(sample) * (count / _SUBSAMPLE))


def _maximise_large(
    model: Model, dataset: Dataset, options: Options, count: int, known: Status | None
) -> tuple[Optimum, Scaling]:
    shape, constant = large_shape(), constant_parts(dataset)
    sample = _subsample(dataset, count)
    # Any nearly orthonormal scaling serves, but only all the rows can show aliasing.
    # A penalty would hide a column that the sample has missed.
    unpenalised = replace(options, penalty=dict.fromkeys(options.penalty, np.zeros(())))
    scalings = scale_dataset(sample, unpenalised)
    representative = not any(scaling.aliased.any() for scaling in scalings.values())
    if options.penalised or not representative:
        scalings = scale_dataset(sample if representative else dataset, options)
    joined = join_scalings(list(scalings.values()))
    settings = make_settings(scalings, joined, options)

    workers = min(core_count(), math.ceil(count / shape.capacity))
    edges = np.linspace(0, count, workers * math.ceil(count / shape.capacity / workers) + 1)
    cuts = [slice(int(a), int(b)) for a, b in zip(np.ceil(edges), np.ceil(edges[1:]), strict=False)]
    with ThreadPoolExecutor(workers) as pool:

        def total_over(pieces: Sequence[Piece]) -> SumOverPieces:
            return lambda function: add_up(pool.map(in_float64(function), pieces))

        pack_cut = in_float64(packer(dataset, scalings, constant, shape, cuts))
        packing = pool.map(pack_cut, range(len(cuts)))
        if representative and not options.start:
            # Newton then needs three or four passes over the rest. Packing goes on meanwhile.
            piece = pack(sample, scalings, constant, shape)
            rough = solve_in_passes(model, lambda function: function(piece), settings)
            if rough.status == Status.CONVERGED.code:
                settings = settings._replace(start=rough.coefficients)
        look = _look_at(model, dataset, options, scalings)
        return solve_in_passes(model, total_over(list(packing)), settings, look, known), joined


@in_float64
def maximise(
    model: Model, dataset: Dataset, options: Options, known: Status | None = None
) -> tuple[Optimum, Scaling]:
    """The optimum, as NumPy arrays, and the scaling that it is expressed in.

    If the start is an optimum that was found earlier, `known` is its status.
    """
    count = len(row_weights(dataset))
    shape = SMALL if count <= SMALL.capacity else large_shape()
    if count > shape.capacity:
        return _maximise_large(model, dataset, options, count, known)
    constant = constant_parts(dataset)
    scalings = scale_dataset(dataset, options)
    if shape == SMALL:
        scalings = pad_scalings(scalings, constant)
    joined = join_scalings(list(scalings.values()))
    piece = pack(dataset, scalings, constant, shape)
    settings = make_settings(scalings, joined, options)
    use = "small" if shape == SMALL else "piece"
    look = _look_at(model, dataset, options, scalings)
    return _solve_piece(model, piece, settings, look, known, use), joined
