"""What does each of the solver's safeguards earn? Switch it off, and compare.

    python -m bench.torture.ablate [--problems 60] [--least-passes 9] [--only NAME ...]

It compares first climbs on the harder torture problems of few rows. The safeguards of the search
among starts are compared on a tenth as many, with six starts each.
"""

import argparse
import itertools

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

from bench.torture.problems import synthetic
from tests.engine.safeguards import SEARCH_SWITCHES, SWITCHES, Case, switched_off

MOST_ROWS, STARTS, TOLERANCE = 200, 6, 1e-4
MOST_STEPS = 100  # Without some safeguards a climb never ends.


def compare(case, names, **effort):
    """A record for each safeguard of what changes without it."""
    full = case.fit(**effort)
    for name in names:
        with switched_off(name):
            try:
                cut = case.fit(**effort)
            except np.linalg.LinAlgError:  # Compiled, it would give NaN.
                cut = full._replace(status="invalid", llf=np.nan)
        same_value = abs(cut.llf - full.llf) <= TOLERANCE
        yield {
            "without": name,
            "fits": 1,
            "other status": cut.status != full.status,
            "other errors": same_value and not np.allclose(cut.bse, full.bse, 1e-3, equal_nan=True),
            "lower": not same_value and not cut.llf > full.llf,
            "higher": not same_value and cut.llf > full.llf,
            "passes": full.passes,
            "added": cut.passes - full.passes,
        }


def hard_cases(first_seed, least_passes):
    """The small problems whose first climb takes that many passes, and ends."""
    for problem in map(synthetic, itertools.count(first_seed)):
        if len(problem.y) <= MOST_ROWS:
            data = problem.y, problem.X, problem.Z
            case = Case(problem.family, problem.inflation, *data, trials=problem.trials)
            if least_passes <= case.fit(max_steps=MOST_STEPS).passes < MOST_STEPS:
                yield case


def report(records):
    table = pd.DataFrame(records).groupby("without", sort=False).sum(numeric_only=True)
    table["passes added"] = (table.pop("added") / table.pop("passes")).map("{:+.1%}".format)
    print(table.to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=60)
    parser.add_argument("--least-passes", type=int, default=9, help="leaves out easier problems")
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--only", nargs="+", choices=[*SWITCHES, *SEARCH_SWITCHES], metavar="NAME")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    in_climb, in_search = (
        [name for name in names if options.only is None or name in options.only]
        for names in (SWITCHES, SEARCH_SWITCHES)
    )

    cases = itertools.islice(hard_cases(options.first_seed, options.least_passes), options.problems)
    records = []
    for number, case in enumerate(tqdm(cases, total=options.problems, disable=None)):
        records += compare(case, in_climb, max_steps=MOST_STEPS)
        if number % 10 == 0:
            records += compare(case, in_search, max_steps=MOST_STEPS, starts=STARTS)
    report(records)


if __name__ == "__main__":
    main()
