"""The programs lower for CUDA with no host callbacks. Nothing here runs on a GPU."""

import re

import jax
import numpy as np
from jax.sharding import Mesh

import zijax as zj
from zijax.engine.sharding import Devices
from zijax.frames import from_arrays
from zijax.models.resolve import make_model
from zijax.numerics.promotion import standard_promotion
from zijax.running import driver
from zijax.running.sources import in_memory
from zijax.running.specification import check_options

Y, X = np.arange(8.0) % 3, np.column_stack([np.ones(8), np.arange(8.0)])


def assert_stays_on_the_device(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert any(name.startswith("cusolver") for name in calls)
    assert not [name for name in calls if re.search("callback|lapack", name)]
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)


def test_a_sharded_solve_and_its_gradient():
    mesh = Mesh(jax.devices()[:1], "rows")

    def slope(penalty):
        return zj.solve(Y, X, penalty=penalty, mesh=mesh).params["base"][1]

    assert_stays_on_the_device(jax.value_and_grad(slope), 1.0)


@standard_promotion()
def test_the_checked_fit():
    model = make_model("negbin", "mixture")
    dataset = from_arrays(model, Y, X)
    with in_memory(dataset, options := check_options(dataset.terms)) as source:
        totals, settings, state = driver._prepare(source, model, options)
    assert_stays_on_the_device(
        lambda packed, *each: driver._proceed_in_program(Devices(), packed, model, *each),
        *(source.packed, state, totals, settings),
    )
