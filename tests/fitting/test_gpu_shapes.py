"""Under a GPU's block sizes, results stay the same and little work is wasted."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zijax as zj
from bench.gpu.counting import counting_bytes, counting_passes
from bench.gpu.problems import arrays, frame, in_chunks
from tests.batches import MIXTURE, ROWS, X, Z, mixture_counts, quietly
from tests.mixed.test_batches import FRAME, TERMS, VALID
from zijax.numerics.devices import accelerator_shapes
from zijax.running import batches, packing, sources

PLAIN = {"inflation": "none"}


def assert_same_batch(found, expected):
    assert found.status.tolist() == expected.status.tolist()
    np.testing.assert_allclose(found.llf, expected.llf, atol=1e-6, rtol=0)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-3)
    assert ((found.params - expected.params).abs() / expected.bse).max(axis=None) < 1e-3


def some_doubtful(fits):
    """One in twenty has no extra zeros, and one is invalid."""
    Y = mixture_counts(fits, base=(1.8, 0.3, -0.2))
    Y[::20] = np.random.default_rng(0).poisson(np.exp(X @ [1.8, 0.3, -0.2]), (fits // 20, ROWS))
    Y[1] = 0
    return Y


@pytest.mark.parametrize(
    ("fits", "dtype"),
    [
        (100, "float64"),
        pytest.param(100, "float32", marks=pytest.mark.exhaustive),
        pytest.param(10_000, "float64", marks=pytest.mark.exhaustive),
        pytest.param(40_000, "float32", marks=pytest.mark.exhaustive),
    ],
)
def test_a_batch_evaluates_at_most_twice_its_useful_passes(fits, dtype):
    Y, options = some_doubtful(fits), MIXTURE | {"progress": False}
    with counting_passes() as passes:
        many = quietly(zj.fit_many, Y, X, Z, dtype=dtype, **options)
    assert_same_batch(many, quietly(zj.fit_many, Y, X, Z, **options))
    assert passes.useful == many._outcome.steps.sum()
    assert passes.evaluated <= 2 * passes.useful
    assert passes.places <= 2 * fits
    assert 1 < len(passes.lanes) <= 5


@pytest.mark.exhaustive
@pytest.mark.parametrize("terms", [TERMS, TERMS + " + (1 | year)"])
def test_a_mixed_batch_evaluates_at_most_twice_its_useful_passes(terms):
    names = [*["mild"] * 8, "empty", *VALID, *["mild"] * 8]
    options = MIXTURE | {"responses": FRAME[names].to_numpy().T, "progress": False}
    with counting_passes() as passes:
        many = quietly(zj.fit_many, terms, FRAME, **options)
    assert_same_batch(many, quietly(zj.fit_many, terms, FRAME, **options))
    assert passes.useful == many._outcome.steps.sum()
    assert passes.evaluated <= 2 * passes.useful


def assert_same_fit(found, expected):
    assert found.status == expected.status
    assert found.llf == pytest.approx(expected.llf, abs=1e-6)
    pd.testing.assert_series_equal(found.params, expected.params, atol=1e-6)
    pd.testing.assert_series_equal(found.bse, expected.bse, rtol=1e-5)


@accelerator_shapes()
def test_any_number_of_rows_is_padded_little_and_to_few_shapes():
    sizes = np.unique(np.geomspace(1, 10**8, 5000).astype(int)).tolist()
    shapes = [packing.accelerator_shape(size) for size in sizes]
    for size, shape in zip(sizes, shapes, strict=True):
        assert size <= shape.capacity <= max(1.26 * size, 1024)
    assert len({shape for shape in shapes if shape.chunks == 1}) <= 33


@pytest.mark.parametrize("spread", [0.1, 1, 2])
@accelerator_shapes()
def test_unequal_groups_are_padded_little(spread):
    sizes = np.random.default_rng(0).lognormal(5, spread, 2000).astype(int) + 1
    lengths = batches.capacities(sizes)
    assert (lengths >= sizes).all()
    assert lengths.sum() <= 1.35 * sizes.sum()
    assert len(set(lengths)) <= 20


@pytest.mark.parametrize(
    ("fit", "rows"),
    [
        (zj.fit_arrays, 5000),
        pytest.param(zj.fit_arrays, 600_000, marks=pytest.mark.exhaustive),
        pytest.param(
            lambda *data, **model: zj.fit_sharded(data=data, **model),
            5000,
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_a_fit_and_its_predictions_send_at_most_twice_the_data(fit, rows):
    y, design, _ = arrays(rows)
    with counting_bytes() as sent:
        found = fit(y, design, **PLAIN)
    assert y.nbytes + design.nbytes < sent.placed <= 2 * (y.nbytes + design.nbytes)
    assert_same_fit(found, zj.fit_arrays(y, design, **PLAIN))
    with counting_bytes() as sent:
        means = found.predict(design[:1500])
    assert 0 < sum(sent.arguments["_apply"]) <= 2 * y[:1500].nbytes
    np.testing.assert_allclose(means, np.exp(design[:1500] @ found.params))


@pytest.mark.parametrize("sizes", [[50] * 100, [1, 1500, 3, 700, 1600, 1196]], ids=len)
def test_a_pass_of_a_stream_sends_at_most_twice_the_data(sizes, monkeypatch):
    monkeypatch.setattr(sources, "_GATHERED_VALUES", 8000)  # Several stacks, the last one short.
    data, reads, reused = arrays(5000)[:2], [], [np.empty(1600), np.empty((1600, 3))]

    def source():
        reads.append(sent.placed)
        for chunk in in_chunks(data, sizes):
            for buffer, values in zip(reused, chunk, strict=True):
                buffer[: len(values)] = values
            yield tuple(buffer[: len(chunk[0])] for buffer in reused)

    with counting_bytes() as sent:
        found = zj.fit_stream(data=source, **PLAIN)
    size = sum(each.nbytes for each in data)
    assert size < np.diff([*reads, sent.placed]).max() <= 2 * size
    assert_same_fit(found, zj.fit_arrays(*data, **PLAIN))


@pytest.mark.exhaustive
def test_a_stream_of_untidy_frames_is_its_fit():
    data = frame(70_000).assign(w=lambda rows: 1 + rows.h % 3, g=lambda rows: rows.g % 3)
    data.loc[::7, "x"] = np.nan
    formula, options = "y ~ x + C(g) | x + C(g)", MIXTURE | {"weights": "w", "exposure": "w"}
    chunks = [data[first : first + 9000] for first in range(0, len(data), 9000)]
    with accelerator_shapes():
        found = zj.fit_stream(formula, chunks, **options)
    assert_same_fit(found, zj.fit(formula, data, **options))


@pytest.mark.exhaustive
@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | g) + (1 | h)"])
def test_a_mixed_fit_sends_at_most_twice_the_data(terms):
    data = frame(3000)
    with counting_bytes() as sent:
        found = quietly(zj.fit, f"y ~ x + {terms}", data, **PLAIN)
    assert sent.placed <= 2 * len(data) * (3 * 8 + 4 * terms.count("|"))
    assert_same_fit(found, quietly(zj.fit, f"y ~ x + {terms}", data, **PLAIN))


@pytest.mark.parametrize("scope", ["quick", pytest.param("all", marks=pytest.mark.exhaustive)])
def test_every_thread_honours_the_default_device(scope):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    worker = Path(__file__).with_name("default_device_worker.py")
    subprocess.run([sys.executable, worker, scope], env=environment, check=True, timeout=900)
