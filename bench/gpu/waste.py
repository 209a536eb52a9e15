"""The work that a GPU's block sizes waste, counted on any device.

python bench/gpu/waste.py passes    what batches evaluate, over what their fits use
python bench/gpu/waste.py bytes     what is sent to the device, over the data
"""

import argparse
import warnings

import numpy as np
from counting import counting_bytes, counting_passes
from problems import MIXTURE, arrays, frame, grouped_counts, in_chunks

import zijax as zj

QUIET = MIXTURE | {"progress": False}


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def plain(fits, **options):
    return lambda: zj.fit_many(*arrays(200, 2, fits=fits), **QUIET, **options)


def mixed(fits):
    data, counts = grouped_counts(fits)
    return lambda: zj.fit_many("~ x + (1 | g) | x", data, responses=counts, **QUIET)


def study(replicates):
    truth = {"base": [1.5, 0.3], "zero": [-2.2, 0.0]}
    covariates = {"x": np.random.default_rng(0).normal(size=200)}
    sizes = {"sizes": 200, "replicates": replicates}
    return lambda: zj.studies.study("~ x | x", covariates, params=truth, seed=0, **sizes, **QUIET)


def passes():
    header("Batch", "Fits", "Useful passes", "Evaluated", "Ratio", "Lanes")
    cases = [
        ("`fit_many`", plain, (100, 10_000), {}),
        ("in float32", plain, (100, 10_000), {"dtype": "float32"}),
        ("with `(1 \\| g)`", mixed, (100, 1000), {}),
        ("`study`", study, (100, 10_000), {}),
    ]
    for name, make, sizes, options in cases:
        for fits in sizes:
            with counting_passes() as found:
                make(fits, **options)()
            counts = (f"{each:,}" for each in (fits, found.useful, found.evaluated))
            lanes = ", ".join(map(str, sorted(found.lanes, reverse=True)))
            row(name, *counts, f"{found.ratio:.2f}", lanes)


def size_of(data):
    return sum(each.nbytes for each in data)


def in_memory(fit, rows, columns):
    data = arrays(rows, columns)
    with counting_bytes() as sent:
        fit(data)
    return size_of(data), sent.placed


def stream(sizes, columns):
    """Each pass reads the source once, as does the first look at it, which sends nothing."""
    data, reads = arrays(sum(sizes), columns), []
    with counting_bytes() as sent:

        def source():
            reads.append(sent.placed)
            return iter(in_chunks(data, sizes))

        zj.fit_stream(data=source, **MIXTURE)
    return size_of(data), sent.placed - reads[-1]


def groups(formula, rows, levels):
    """The data are a response, three columns of design, and a code of 4 bytes for each factor."""
    with counting_bytes() as sent:
        zj.fit(formula, frame(rows, levels), **MIXTURE, max_steps=2, starts=1, quadrature=1)
    return rows * (4 * 8 + 4 * formula.count("(1 |")), sent.placed


def unequal_groups(rows, levels):
    with counting_bytes() as sent:
        zj.fit_many("y ~ x", frame(rows, levels), by="g", inflation="none", progress=False)
    return rows * 3 * 8, sum(sent.arguments["begin_block"])


def shared_design(fits):
    data = arrays(200, 2, fits=fits)
    with counting_bytes() as sent:
        zj.fit_many(*data, **QUIET, starts=1)
    return size_of(data), sum(sent.arguments["begin_block"])


def by_row(call, rows, values):
    """The largest call of a function of each row, which is given some values for each."""
    data = frame(rows, rows // 20)
    with counting_bytes() as sent:
        call(data)
    return rows * values * 8, max(sent.arguments["_apply"])


def sent_bytes():
    def fit(data):
        return zj.fit_arrays(*data, **MIXTURE)

    def sharded(data):
        return zj.fit_sharded(data=data, **MIXTURE)

    def predict(data):
        return zj.fit("y ~ x", data[:500], **MIXTURE).predict(data)

    def wide(data):
        return zj.fit("y ~ x + C(g)", data, inflation="none")

    def lasso(data):
        return zj.fit("y ~ x", data, **MIXTURE, l1=1.0)

    ragged = np.random.default_rng(0).lognormal(6, 1.5, 60).astype(int) + 1
    cases = {
        "`fit`, 100 rows by 3 columns": lambda: in_memory(fit, 100, 3),
        "`fit`, 9,000 by 100": lambda: in_memory(fit, 9000, 100),
        "`fit`, 600,000 by 3": lambda: in_memory(fit, 600_000, 3),
        "`fit_sharded`, 9,000 by 100": lambda: in_memory(sharded, 9000, 100),
        "A pass of `fit_stream`, 10 chunks of 10,000": lambda: stream([10_000] * 10, 3),
        "The same, 200 chunks of 50": lambda: stream([50] * 200, 3),
        f"The same, 60 chunks of {ragged.min()} to {ragged.max():,}": lambda: stream(ragged, 3),
        "One factor, 9,000 rows": lambda: groups("y ~ x + (1 | g)", 9000, 100),
        "Nested factors, 9,000 rows": lambda: groups("y ~ x + (1 | g) + (1 | h)", 9000, 100),
        "`fit_many`, 1,100 fits of 200 rows": lambda: shared_design(1100),
        "`fit_many`, 100,000 rows in 300 unequal groups": lambda: unequal_groups(100_000, 300),
        "`predict`, 9,000 rows": lambda: by_row(predict, 9000, 2),
        "A pass of a wide design, 9,000 rows": lambda: by_row(wide, 9000, 3),
        "A pass of the lasso, 9,000 rows": lambda: by_row(lasso, 9000, 3),
    }
    header("Case", "Data, MB", "Sent, MB", "Ratio")
    for name, case in cases.items():
        data, sent = case()
        row(name, f"{data / 1e6:.3f}", f"{sent / 1e6:.3f}", f"{sent / data:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", choices=["passes", "bytes"])
    warnings.simplefilter("ignore", zj.FitWarning)
    {"passes": passes, "bytes": sent_bytes}[parser.parse_args().count]()
