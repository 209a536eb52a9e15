"""`fit_sharded`: one fit whose rows stay on many devices, in one process or several."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from zijax.engine.arguments import check_effort
from zijax.engine.rows import chunk_rows
from zijax.engine.search import MAX_STEPS, Optimum, Settings, run
from zijax.engine.sharding import Devices, check_mesh, on_each_device
from zijax.errors import InputError
from zijax.fitting.census import Census
from zijax.fitting.chunks import array_arguments, check_call
from zijax.fitting.fit import callers_names, present
from zijax.fitting.packing import SMALL, Piece, Shape, pack
from zijax.fitting.passes import Plan
from zijax.fitting.programs import in_float64
from zijax.fitting.result import FitResult
from zijax.fitting.stream import make_reader, prepare
from zijax.fitting.team import Team
from zijax.fitting.without_rows import fitted_from, present_without_rows
from zijax.frames import Dataset, from_arrays, from_formula
from zijax.frames.responses import NO_RESPONSE
from zijax.models.base import Model
from zijax.models.resolve import FamilyLike, InflationLike, make_model


def _run_shard(devices: Devices, piece: Piece, model: Model, settings: Settings) -> Optimum:
    return run(model, piece.rows, settings, piece.used.sum(), devices.add)


@eqx.filter_jit
def run_on_mesh(mesh: Mesh, pieces: Piece, model: Model, settings: Settings) -> Optimum:
    """The whole solver as one program. `pieces` holds every device's, end to end."""
    return on_each_device(_run_shard, mesh, pieces, model, settings)


def _team_of(mesh: Mesh) -> Team:
    processes = {device.process_index for device in mesh.devices.flat}
    if processes == {jax.process_index()}:
        return Team()
    if len(processes) < jax.process_count():
        raise InputError("The mesh must hold devices of this process only, or of every process.")
    return Team.everyone()


def _shape_for(census: Census, mesh: Mesh, team: Team) -> Shape:
    """A stack of chunks that holds the largest device's share."""
    owners = [device.process_index if team.size > 1 else 0 for device in mesh.devices.flat]
    most = max(math.ceil(rows / owners.count(rank)) for rank, rows in enumerate(census.counts))
    return SMALL if most <= SMALL.capacity else Shape(math.ceil(most / chunk_rows()), chunk_rows())


def _distribute(dataset: Any, census: Census, plan: Plan, mesh: Mesh) -> Piece:
    """This process's rows, shared evenly among its devices, as its part of global arrays."""
    shape, devices = _shape_for(census, mesh, plan.team), mesh.local_devices
    edges = [census.counts[plan.team.rank] * k // len(devices) for k in range(len(devices) + 1)]
    idle = replace(census.examples.take([0]), weights=np.zeros(1))
    pieces = []
    for device, first, last in zip(devices, edges, edges[1:], strict=False):
        rows = (dataset, slice(first, last)) if first < last else (idle, slice(None))
        with jax.default_device(device):
            piece = pack(rows[0], plan.scalings, plan.constant, shape, rows[1])
            pieces.append(jax.device_put((piece.rows, np.atleast_1d(piece.used)), device))
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def assemble(*arrays: jax.Array) -> jax.Array:
        whole = (mesh.size * arrays[0].shape[0], *arrays[0].shape[1:])
        return jax.make_array_from_single_device_arrays(whole, sharding, list(arrays))

    return Piece(*jax.tree.map(assemble, *pieces))


def _maximise(dataset: Any, census: Census, plan: Plan, mesh: Mesh) -> Optimum:
    placed: list[Piece] = []
    # A process that runs out of memory here must not leave the others waiting in the solver.
    plan.team.each(lambda: placed.append(_distribute(dataset, census, plan, mesh)))
    with plan.team.communicating():
        return jax.device_get(
            run_on_mesh(mesh, placed[0], jax.device_get(plan.model), plan.settings)
        )


@in_float64
def fit_sharded(
    formula: str | None = None,
    data: Any = None,
    *,
    mesh: Mesh | None = None,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: Any = None,
    tau: Any = None,
    parts: Mapping[str, Any] | None = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    missing: str = "drop",
    penalty: Any = None,
    start: Any = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
) -> FitResult:
    """Fit by maximum likelihood, with the rows shared among the devices of a mesh.

    If the mesh spans processes, each makes this call with its own rows, of any number, and gets
    the fit to them all. That result keeps no rows, as with `fit_stream`. Arguments not listed
    here are those of `fit` or `fit_arrays`.

    Args:
        formula: As for `fit`. For arrays, leave it out, as in `fit_sharded(data=(y, X))`.
        data: With a formula, a frame. Without, `(y, X)`, `(y, X, Z)`, or a dict of the arrays that
            `fit_arrays` takes.
        mesh: By default every device of every process.

    Raises:
        InputError: The data or an argument cannot be used, in this process or another.
        RuntimeError: Another process was lost.
    """
    model = make_model(family, inflation)
    check_mesh(mesh)
    check_effort(starts, max_steps)
    check_call(formula, data)
    mesh = Mesh(np.array(jax.devices() if mesh is None else mesh.devices).ravel(), ("rows",))
    team = _team_of(mesh)
    arguments = {"dispersion": dispersion, "tau": tau, "parts": parts, "weights": weights}
    arguments |= {"offset": offset, "exposure": exposure, "trials": trials}
    given = {"penalty": penalty, "start": start, "starts": starts, "max_steps": max_steps}
    if team.size == 1:
        dataset = _whole_dataset(model, data, formula, missing, arguments)
        census, options, plan = prepare(
            model, [replace(dataset, frame=None)], team, dataset.recipe, **given
        )
        fitted = fitted_from(plan, census, options, _maximise(dataset, census, plan, mesh))
        return present(replace(fitted, dataset=dataset), formula)
    reader, own = make_reader(model, [data], formula, team, missing, **arguments), []
    team.each(lambda: own.append(reader(data)))
    census, options, plan = prepare(model, own, team, getattr(reader, "recipe", None), **given)
    fitted = fitted_from(plan, census, options, _maximise(own[0], census, plan, mesh))
    return present_without_rows(fitted, census, formula)


def _whole_dataset(
    model: Model, data: Any, formula: str | None, missing: str, arguments: dict[str, Any]
) -> Dataset:
    if formula is None:
        return from_arrays(model, missing=missing, **array_arguments(data, arguments))
    dataset = from_formula(
        model, formula, data, missing=missing, context=callers_names(), **arguments
    )
    if dataset.y is None:
        raise InputError(NO_RESPONSE)
    return dataset
