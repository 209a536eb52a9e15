"""Fuzz the reader of hypotheses: `python scripts/fuzz_hypotheses.py [seconds] [seed]`.

A generated equation must give the row that it was built from. Mutations of it must give finite
rows or an InputError.
"""

import random
import sys
import time
import warnings

import numpy as np

import zijax as zj
from zijax.results.fitted import coefficient_index
from zijax.results.hypotheses import read_linear
from zijax.results.term_names import TermNames

PIECES = [*"xyz019.e_-+*/=,()[]:`'\" \n\0\\<>é٣²", "base", "base:", "zero: ", "1e999", "[T.", "=="]
PARTS = ("base", "zero")


def text(rng: random.Random, most: int) -> str:
    return "".join(rng.choices(PIECES, k=rng.randint(1, most)))


def expression(rng: random.Random, names: TermNames, depth: int) -> tuple[str, np.ndarray]:
    """Text, and the multipliers that it stands for."""
    if depth == 0:
        position = rng.randrange(len(names.index))
        part, name = names.index[position]
        return f"{part}:`{name}`", np.eye(len(names.index))[position]
    (a, left), (b, right) = (expression(rng, names, rng.randrange(depth)) for _ in range(2))
    number = rng.choice([2, 0.5, 1e-3, 7.0])
    forms = [
        (f"{a} + {b}", left + right),
        (f"{a}-({b})", left - right),
        (f"-{number}*({a})", -number * left),
        (f"( {a} ) / {number} + {b}", left / number + right),
    ]
    return rng.choice(forms)


def mutated(rng: random.Random, given: str) -> str:
    for _ in range(rng.randint(1, 4)):
        start = rng.randint(0, len(given))
        given = given[:start] + rng.choice(["", text(rng, 2)]) + given[start + rng.randint(0, 4) :]
    return given


def check_one_model(rng: random.Random) -> int:
    columns = tuple(dict.fromkeys(text(rng, 4).replace("`", "'") for _ in range(4)))
    index = coefficient_index(dict.fromkeys(PARTS, columns))
    names = TermNames(index, [(name,) for _, name in index])
    aliased, tried = np.zeros(len(index), bool), 0
    for _ in range(20):
        written, row = expression(rng, names, 3)
        if np.abs(row).max() > 1e-12:
            found = read_linear(f"{written} = 3", names, aliased)
            assert np.allclose(found.matrix, row) and found.values[0] == 3, (columns, written)
        for given in (mutated(rng, written), mutated(rng, written.replace("`", "")), text(rng, 9)):
            for null in (given, ("base", given), [given, columns[0]]):
                tried += 1
                try:
                    assert np.isfinite(read_linear(null, names, aliased).matrix).all()
                    names.choose(null)
                except zj.InputError:
                    pass
                except Exception as error:
                    raise AssertionError((columns, null)) from error
    return tried


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", zj.DataWarning)
    seconds = float(sys.argv[1]) if len(sys.argv) > 1 else 120
    generator, total = random.Random(int(sys.argv[2]) if len(sys.argv) > 2 else 0), 0
    while time.process_time() < seconds:
        total += check_one_model(generator)
    print(f"{total:,} hypotheses, and no fault.")
