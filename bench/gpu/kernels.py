"""Compile the main programs with XLA's GPU compiler, and count their kernels and memory.

python bench/gpu/kernels.py a100.txtpb [--cases small batch ...]

It needs no GPU, only `pip install jax-cuda12-plugin nvidia-cuda-nvcc-cu12` in jaxlib's version. The
file describes the card, and can also be named by ZIJAX_GPU_SPEC. XLA's source has one for each
common card, in xla/backends/gpu/target_config/specs.
"""

import os

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import argparse
import collections
import re
import warnings
from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
from jax.experimental import topologies
from problems import MIXTURE, arrays, frame, grouped_counts, in_chunks
from waste import header, row

import zijax as zj
from zijax.numerics.devices import accelerator_shapes
from zijax.running.cache.program import Program
from zijax.running.programs import in_float64

NEGBIN = MIXTURE | {"family": "negbin"}
QUIET = NEGBIN | {"progress": False}
# These only name or rearrange buffers.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%?\S+ = .*? ([a-z][a-z-]*)\(")


def batch(**options):
    return zj.fit_many(*arrays(500, fits=10_000), **QUIET, **options)


def mixed_batch():
    data, counts = grouped_counts(1000)
    return zj.fit_many("~ x + (1 | g)", data, responses=counts, **QUIET)


def stream():
    return zj.fit_stream(data=in_chunks(arrays(60_000, 20), [6000] * 10), **NEGBIN)


def posterior(rows, **options):
    return zj.fit_bayes("y ~ x | x", frame(rows), seed=0, **QUIET, **options)


# For each case: its description, the program, and a call that reaches it.
CASES = {
    "small": (
        "`fit`, 900 rows by 6 columns",
        "_proceed_in_program",
        lambda: zj.fit_arrays(*arrays(900, 6), **NEGBIN),
    ),
    "large": (
        "`fit`, 500,000 by 20",
        "_proceed_in_program",
        lambda: zj.fit_arrays(*arrays(500_000, 20), **NEGBIN),
    ),
    "stream": ("A pass of `fit_stream`, 60,000 by 20", "_evaluate", stream),
    "batch": ("`fit_many`, 10,000 fits of 500 rows", "run_block", batch),
    "float32": ("The same in float32", "run_block", lambda: batch(dtype="float32")),
    "factor": (
        "A pass with one factor, 100,000 rows in 1,000 levels",
        "evaluate_stack",
        lambda: zj.fit("y ~ x + (1 | g)", frame(100_000, 1000), **NEGBIN),
    ),
    "nested": (
        "A pass with nested factors, 10,000 rows",
        "evaluate_stack",
        lambda: zj.fit("y ~ x + (1 | g) + (1 | h)", frame(10_000, 100), **NEGBIN),
    ),
    "mixed-batch": ("`fit_many` with one factor, 1,000 fits of 200 rows", "run_lanes", mixed_batch),
    "nuts": ("NUTS, 4 chains on 10,000 rows", "advance_lanes", lambda: posterior(10_000)),
    "svi": ("SVI on 100,000 rows", "descend", lambda: posterior(100_000, method="svi")),
}


class ReachedError(Exception):
    """Carries a program and its arguments out of the call that would have run it."""


def capture(name, call):
    """A program and its arguments, as a user's call gives them to a GPU."""
    run = Program.__call__

    def intercepted(program, *arguments):
        if program.function.__name__ == name:
            raise ReachedError(program.function, arguments)
        return run(program, *arguments)

    try:
        with mock.patch.object(Program, "__call__", intercepted):
            call()
    except ReachedError as reached:
        return reached.args
    raise RuntimeError(f"The call never ran {name}.")


@in_float64
def compile_for(device, function, arguments):
    traced, static = eqx.partition(arguments, eqx.is_array)
    sharding = jax.sharding.SingleDeviceSharding(device)
    forms = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), traced
    )

    def program(traced):
        return eqx.filter(function(*eqx.combine(traced, static)), eqx.is_array)

    return jax.jit(program).lower(forms).compile()


def computations(text):
    """The instructions of each computation in an optimised HLO module, as (opcode, line)."""
    found, own = {}, []
    for line in text.splitlines():
        if line.endswith("{") and not line.startswith((" ", "HloModule")):
            name = "ENTRY" if line.startswith("ENTRY") else line.split()[0].lstrip("%")
            own = found[name] = []
        elif match := INSTRUCTION.match(line):
            own.append((match[1], line))
    return found


def called(line, *attributes):
    pattern = rf"\b(?:{'|'.join(attributes)})=(\{{[^}}]*\}}|[^,\s]+)"
    return [name for each in re.findall(pattern, line) for name in re.findall(r"[\w.-]+", each)]


def count(module, name, loops, depth=0):
    """The kernels and library calls in one run of a computation, with one turn of any loop.

    A branch counts as its longest arm. `loops` gets the depth and the counts of each loop's turn.
    """
    total = collections.Counter()
    for opcode, line in module[name]:
        if opcode == "while":
            parts = (count(module, k, loops, depth + 1) for k in called(line, "condition", "body"))
            turn = sum(parts, collections.Counter())
            loops.append((depth, turn.copy()))
            total += turn + collections.Counter(loops=1)
        elif opcode == "conditional":
            arms = called(line, "branch_computations", "true_computation", "false_computation")
            total += max((count(module, k, loops, depth) for k in arms), key=lambda c: c["kernels"])
        elif opcode == "call":
            total += count(module, called(line, "to_apply")[0], loops, depth)
        elif opcode not in FREE and not opcode.endswith("-done"):
            total.update(kernels=1, library=opcode == "custom-call")
    return total


def report(label, compiled, is_one_step):
    """A step is the whole of a pass's program, and otherwise a turn of its largest loop."""
    loops = []
    whole = count(computations(compiled.as_text()), "ENTRY", loops)
    outer = (turn for depth, turn in loops if depth == 0)
    step = whole if is_one_step else max(outer, key=lambda turn: turn["kernels"])
    memory = compiled.memory_analysis()
    sizes = memory.argument_size_in_bytes, memory.temp_size_in_bytes
    counts = step["kernels"], step["library"], step["loops"]
    row(label, *map(str, counts), *(f"{size / 1e6:,.1f}" for size in sizes))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("card", nargs="?", default=os.environ.get("ZIJAX_GPU_SPEC"), type=Path)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--dump", type=Path, help="a folder for each program's optimised HLO")
    given = parser.parse_args()
    if given.card is None or not given.card.is_file():
        parser.error("name the file that describes the card, or set ZIJAX_GPU_SPEC")
    warnings.simplefilter("ignore", zj.FitWarning)
    card = {"target_config": given.card.read_text(), "topology": "1x1x1"}
    (device,) = topologies.get_topology_desc(platform="cuda", **card).devices

    columns = "Kernels a step", "Library calls", "Inner loops", "Arguments, MB", "Temporary, MB"
    header("Program", *columns)
    for case in given.cases:
        label, name, call = CASES[case]
        with accelerator_shapes():
            compiled = compile_for(device, *capture(name, call))
        if given.dump:
            (given.dump / f"{case}.hlo").write_text(compiled.as_text())
        report(label, compiled, "evaluate" in name)


if __name__ == "__main__":
    main()
