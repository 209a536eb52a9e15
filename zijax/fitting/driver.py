"""Running the solver on a checked dataset.

Data that fit one stack of chunks are solved by a single compiled program. Larger data are cut
into pieces, and the host shares each pass among the cores: XLA runs a loop on one core only.
"""

import functools
import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from zijax.engine import search
from zijax.engine.derivatives import evaluate
from zijax.engine.scaling import Scaling, join_scalings
from zijax.engine.search import Optimum, Settings
from zijax.engine.status import Status
from zijax.engine.survey import survey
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
from zijax.fitting.programs import compiled
from zijax.frames import Dataset
from zijax.models.base import Model

SumOverPieces = Callable[[Callable[[Piece], Any]], Any]
"""Applies a function to every piece of the data, and adds up the results."""

_SUBSAMPLE = 32_768

_begin = eqx.filter_jit(search.begin)
_advance = eqx.filter_jit(search.advance)
_conclude = eqx.filter_jit(search.conclude)


def core_count() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_float64(function: Callable) -> Callable:
    """The function under float64, whichever thread calls it: JAX's switch is thread-local."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def add_up(results: Iterable[Any]) -> Any:
    """The sum of pytrees of arrays, in NumPy and in a fixed order."""
    return functools.reduce(lambda a, b: jax.tree.map(np.add, a, b), results)


@in_float64
def solve_in_passes(model: Model, total: SumOverPieces, settings: Settings) -> Optimum:
    """The solver's loop on the host, for data that no one program can see whole."""
    survey_piece, evaluate_piece = (
        compiled(function, jax.default_backend(), "piece") for function in (survey, evaluate)
    )
    totals = total(lambda piece: jax.device_get(survey_piece(model, piece.rows, piece.used)))
    state = _begin(model, totals, settings)
    while not state.done:
        trial = jax.tree.map(np.asarray, state.climb).trial
        data = total(
            lambda piece, at=trial: jax.device_get(
                evaluate_piece(model, piece.rows, at, piece.used)
            )
        )
        state = _advance(model, state, data, totals, settings)
    return jax.device_get(_conclude(state, totals, settings))


def _subsample(dataset: Dataset, count: int) -> Dataset:
    """One row from each of many equal stretches, weighted to stand for the whole."""
    edges = np.linspace(0, count, _SUBSAMPLE + 1).astype(np.intp)
    rows = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    sample = replace(dataset, frame=None).take(rows)
    return replace(sample, weights=row_weights(sample) * (count / _SUBSAMPLE))


def _maximise_large(
    model: Model, dataset: Dataset, options: Options, count: int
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
        return solve_in_passes(model, total_over(list(packing)), settings), joined


@in_float64
def maximise(model: Model, dataset: Dataset, options: Options) -> tuple[Optimum, Scaling]:
    """The optimum, as NumPy arrays, and the scaling that it is expressed in."""
    count = len(row_weights(dataset))
    shape = SMALL if count <= SMALL.capacity else large_shape()
    if count > shape.capacity:
        return _maximise_large(model, dataset, options, count)
    constant = constant_parts(dataset)
    scalings = scale_dataset(dataset, options)
    if shape == SMALL:
        scalings = pad_scalings(scalings, constant)
    joined = join_scalings(list(scalings.values()))
    piece = pack(dataset, scalings, constant, shape)
    settings = make_settings(scalings, joined, options)
    run = compiled(search.run, jax.default_backend(), "small" if shape == SMALL else "piece")
    return jax.device_get(run(model, piece.rows, settings, piece.used)), joined
