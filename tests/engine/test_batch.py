"""The batch programs as an accelerator would get them."""

import contextlib
import re

import jax
import numpy as np
import pytest

from zijax.engine import batch
from zijax.engine.problem import Problem
from zijax.models.resolve import make_model
from zijax.numerics.devices import accelerator_shapes
from zijax.numerics.promotion import standard_promotion
from zijax.terms.scaling import scale_design
from zijax.terms.spreads import measure_spread


@pytest.mark.parametrize("shared", [True, False])
@standard_promotion()
@accelerator_shapes()
def test_lowers_for_cuda_with_no_host_callback(shared):
    model, rows = make_model("negbin", "mixture"), 64
    geometry = batch.plan(rows, 5, 1, shared=shared, fits=2000)
    design = np.column_stack([np.ones(rows), np.arange(rows)])
    designs = {"base": design, "zero": design, "dispersion": design[:, :1]}
    weights = np.ones(rows if shared else (geometry.block, rows))
    penalty = dict.fromkeys(designs, np.zeros(()))
    y = np.ones((geometry.block, rows))
    start = {part: np.full(each.shape[1], np.nan) for part, each in designs.items()}
    effort = batch.Effort(start, np.int32(0), np.int32(200), np.float64(5))

    def scale(design, weights):
        if shared:
            return scale_design(measure_spread(design, np.ones(rows)), np.zeros(()))
        return batch.scale_each(jax.numpy.asarray(design), weights, np.zeros(()))

    def program(y, weights):
        scalings = {part: scale(each, weights) for part, each in designs.items()}
        problem = Problem(y, designs, {}, weights, None, penalty, ("dispersion",))
        stack, prepared = batch.begin_block(model, geometry, problem, scalings, effort)
        assert bool(stack.shared.terms[0].products) == shared
        progress = batch.run_block(model, geometry, stack, prepared, np.int32(1), np.zeros(()))
        finished = prepared._replace(search=progress.search)
        return *progress.outcome, batch.widen_block(model, geometry, stack, finished)

    text = jax.export.export(jax.jit(program), platforms=["cuda"])(y, weights).mlir_module()
    assert geometry.lanes >= 1024
    assert "cusolver" in text
    assert not re.search("python_.*callback|infeed|outfeed|lapack", text)


@pytest.mark.parametrize("fits", [1, 3, 100, 10_000, 10**6])
@pytest.mark.parametrize("shapes", [contextlib.nullcontext, accelerator_shapes])
@pytest.mark.parametrize(("rows", "width"), [(16, 1), (512, 5), (5120, 60), (10**7, 5), (64, 2000)])
def test_a_block_is_bounded(shapes, fits, rows, width):
    with shapes():
        block, lanes, group, widened = batch.plan(rows, width, 1 + width, shared=False, fits=fits)
    assert lanes <= block
    assert lanes % group == block % widened == 0
    assert block == 1 or block * (rows * width + width**2) <= 1 << 25
