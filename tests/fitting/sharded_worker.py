"""The child processes of `test_sharded.py`. Each pickles what it found, for the test to judge."""

import functools
import os
import pickle
import socket
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jax.sharding import NamedSharding, PartitionSpec

import zijax as zj
from zijax.engine.problem import make_problem
from zijax.engine.sharding import over_row_shards
from zijax.fitting.large import fit_sharded
from zijax.models.resolve import make_model

FORMULA, OPTIONS = "y ~ scale(x) + g | x", {"exposure": "t", "penalty": {"zero": 2.0}}
ROWS, CUT = 403, 90


def frame():
    """Sorted by group, so that the rows before `CUT` have one level only."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {"g": np.sort(rng.choice(["a", "b", "c"], ROWS)), "t": rng.uniform(1, 2, ROWS)}
    )
    df["x"] = rng.normal(size=ROWS)
    df["y"] = rng.poisson(df.t * np.exp(0.5 + 0.3 * df.x)) * (rng.random(ROWS) < 0.7)
    df.loc[[3, 200], "t"] = np.nan
    return df


def arrays(df):
    return df.y.to_numpy(), np.column_stack([np.ones(len(df)), df.x])


def several_devices():
    df, (y, X) = frame(), arrays(frame())
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    by_row = NamedSharding(mesh, PartitionSpec(("a", "b")))

    def outputs(weights, y):
        sol = zj.solve(y, X[:400], inflation="none", weights=weights, mesh=mesh)
        return sol.params["base"][1] + sol.llf, sol

    weights = jax.device_put(1.0 * (np.arange(400) >= 100), by_row)  # The first device has none.
    slopes, sol = jax.jit(jax.grad(outputs, has_aux=True))(weights, jax.device_put(y[:400], by_row))

    fits = PartitionSpec(("a", "b"))
    each = jax.vmap(lambda y: zj.solve(y, np.ones(50), inflation="none").params["base"][0])
    each = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=fits, out_specs=fits, check_vma=False))
    means = each(jax.device_put(y[:400].reshape(8, 50), by_row))

    @jax.jit
    def uneven_total(y):
        problem = make_problem(make_model("poisson", "none"), y, {})
        return over_row_shards(lambda devices, own: devices.add(own.weights @ own.y), mesh, problem)

    return {
        "uneven total": float(uneven_total(y + 1)),
        "fit": fit_sharded(FORMULA, df, mesh=mesh, **OPTIONS),
        "solve": jax.device_get((slopes, sol)),
        "fits": (np.asarray(means), len(means.devices())),
    }


def own_addresses():
    """The local address of each of this process's network sockets."""
    addresses = set()
    for descriptor in map(int, os.listdir("/dev/fd")):
        try:
            opened = socket.socket(fileno=descriptor)
        except OSError:
            continue
        if opened.family in (socket.AF_INET, socket.AF_INET6):
            addresses.add(opened.getsockname()[0].removeprefix("::ffff:"))
        opened.detach()
    return addresses


def failure(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except (zj.InputError, RuntimeError) as error:
        return type(error), str(error)


def two_processes(rank, port):
    # The CPU collectives would listen on whatever address the host's name has.
    bindings = jax._src.lib._jax
    bindings.make_gloo_tcp_collectives = functools.partial(
        bindings.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    df = frame().iloc[CUT:] if rank else frame().iloc[:CUT]
    stream = functools.partial(zj.fit_stream, distributed=True)
    found = {
        "sharded": fit_sharded(FORMULA, df, **OPTIONS),
        "streamed": stream(FORMULA, [df.iloc[:50], df.iloc[50:]], **OPTIONS),
        "one is empty": fit_sharded(data=arrays(df.iloc[: 1000 * rank])),
        "bad row": failure(fit_sharded, FORMULA, df.assign(y=df.y - rank)),
        "other penalty": failure(fit_sharded, FORMULA, df, penalty=rank),
        "addresses": own_addresses(),
    }
    readings = []

    def fatal():
        readings.append(None)
        if rank == 1 and len(readings) == 4:
            finish(found)
        return [arrays(df)]

    return found | {"lost": failure(stream, data=fatal)}


def finish(found):
    Path(sys.argv[1]).write_bytes(pickle.dumps(found))
    os._exit(0)  # At once, as a process that is killed would.


if __name__ == "__main__":
    warnings.simplefilter("error")
    jax.config.update("jax_disable_most_optimizations", True)
    # Only `solve` needs float64 turned on.
    jax.config.update("jax_enable_x64", len(sys.argv) == 2)
    finish(two_processes(*map(int, sys.argv[2:])) if sys.argv[2:] else several_devices())
