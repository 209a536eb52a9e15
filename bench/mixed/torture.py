"""The mixed torture study: does zijax find the best fit, and is it honest about it?

    python bench/mixed/torture.py [--seeds 0-299] [--cache FILE] [--csv FILE]

Each problem is fitted by glmmTMB, by zijax with quadrature=1, and by zijax's default. The fits are
judged by torture_judge.py, which shares no code with zijax.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from torture_judge import (
    Grid,
    Laplace,
    Likelihood,
    TwoFactors,
    climb,
    curvatures,
    in_standard_errors,
)
from torture_problems import synthetic
from torture_tools import with_glmmtmb, with_zijax
from tqdm import tqdm

GLMMTMB, LAPLACE, DEFAULT = TOOLS = "glmmTMB", "zijax, quadrature=1", "zijax, default"
MAXIMA = ["converged", "boundary", "unidentified"]

SAME_VALUE, SAME_ESTIMATES = 1e-3, 0.05  # The second is in standard errors, and gains the first.
# zijax's quadrature stops refining at a change of 0.02, and adds a note beyond 0.1.
SAME_INTEGRAL, GRID_GAIN = 0.1, 0.02
MATERIAL_VALUE, MATERIAL_ESTIMATES = 1.0, 0.25  # Where zijax undertakes to warn.
SETTLED, ENOUGH_DRAWS = 0.01, 200  # What the judge asks of its own integrals.


def off_the_limit(rows, point):
    """A climb never leaves a variance of 0, where the score vanishes by symmetry."""
    moved = point.copy()
    diagonal = moved[rows.edges[-1] :][: len(rows.parts)]
    diagonal[np.abs(diagonal) < 1e-3] = 0.1
    return moved


def climbs(marginal, point, curvature):
    """Where a climb from the estimates ends, and one from just inside any limit of a variance."""
    inside = off_the_limit(marginal.rows, point)
    ends = {"gain": climb(marginal, point, curvature, iterations=15)[1]}
    if (inside != point).any():
        ends["gain inside"] = climb(marginal, inside, curvature, iterations=15)[1]
    return ends


def by_laplace(rows, answer):
    """The judge's Laplace approximation at a tool's estimates."""
    point = rows.from_user(answer.params)
    # A mixture's effects can have several modes. The tool may use any that these starts reach.
    starts = (0, -1.5, 1.5) if rows.problem.inflation == "mixture" else (0,)
    branches = [Laplace(rows, start) for start in starts]
    values = np.array([branch(point)[0] for branch in branches])
    laplace = branches[np.argmin(np.nan_to_num(np.abs(values - answer.llf), nan=np.inf))]
    value, gradient = laplace(point)
    found = {"value error": answer.llf - value, "several modes": np.ptp(values) > SAME_VALUE}
    if answer.status in MAXIMA and np.isfinite(value):
        curvature = curvatures(laplace, point)
        found["score"] = in_standard_errors(gradient, curvature)
        modes = laplace.modes
        for name, end in climbs(laplace, point, curvature).items():
            found[name] = max(Laplace(rows, start)(end)[0] for start in (modes, laplace.modes))
            found[name] -= value
    return found


def on_fine_grid(rows, point):
    """The integral and its gradient, once a finer grid no longer changes it. Otherwise NaN."""
    last = np.nan
    for count in (101, 201, 801, 3201) if len(rows.parts) == 1 else (31, 45, 91, 181):
        value, gradient = Grid(rows, count)(point)
        if abs(value - last) < SETTLED / 5:
            return value, gradient
        last = value
    return np.nan, np.nan * point


def by_grid(rows, answer, other_starts):
    """The exact integral at the default's estimates, and the best that other starts climb to."""
    point = rows.from_user(answer.params)
    value, gradient = on_fine_grid(rows, point)
    found = {"exact": value, "value error": answer.llf - value, "unjudged": np.isnan(value)}
    if answer.status not in MAXIMA or np.isnan(value):
        return found
    count = 61 if len(rows.parts) == 1 else 21
    curvature = curvatures(Grid(rows, count), point)
    found["score"] = in_standard_errors(gradient, curvature)
    ends = climbs(Grid(rows, count), point, curvature)
    for name, start in other_starts.items():
        ends[name] = climb(Grid(rows, count), rows.from_user(start), curvature)[1]
    # The climbs are on a coarse grid, so a gain counts only if the fine one confirms it.
    coarse = Grid(rows, count)(point)[0]
    for name, end in ends.items():
        is_higher = Grid(rows, count)(end)[0] > coarse + SAME_VALUE
        found[name] = on_fine_grid(rows, end)[0] - value if is_higher else 0.0
    return found


def of_two_factors(rows, point):
    """The integral and its gradient, or NaN if it has not settled or has few effective draws."""
    if rows.problem.structure == "nested":
        coarse, fine = (TwoFactors(rows, points=count)(point) for count in (31, 61))
        return fine if abs(fine[0] - coarse[0]) < SETTLED else (np.nan, np.nan * point)
    for draws in (600, 3000):
        sampler = TwoFactors(rows, points=21, draws=draws)
        found = sampler(point)
        if sampler.effective_draws >= ENOUGH_DRAWS:
            return found
    return np.nan, np.nan * point


def laplace_error(rows, answer, integral):
    """How far the true integral moves a Laplace fit's value, and its estimates."""
    point, laplace = rows.from_user(answer.params), Laplace(rows)
    value, gradient = integral(rows, point)
    shift = in_standard_errors(gradient - laplace(point)[1], curvatures(laplace, point))
    return {"exact": value, "true error": value - answer.llf, "true shift": shift}


def judge(problem, answers):
    """A record for each tool."""
    rows, two_factors = Likelihood(problem), problem.structure in ("nested", "crossed")
    integral, records = of_two_factors if two_factors else on_fine_grid, {}
    for tool, answer in answers.items():
        nodes, estimated_error, estimated_shift = answer.accuracy
        record = records[tool] = {
            "seed": problem.seed,
            "tool": tool,
            "structure": problem.structure,
            "model": " ".join(problem.model),
            "rows": len(problem.frame),
            "badly scaled": problem.badly_scaled,
            "two factors": two_factors,
            "status": answer.status,
            "llf": answer.llf,
            "seconds": answer.seconds,
            "passes": answer.passes,
            "nodes": nodes,
            "estimated error": estimated_error,
            "estimated shift": estimated_shift,
            "silent": not answer.notes,
            "integration note": any("would move" in n or "more move" in n for n in answer.notes),
            "finite": np.isfinite(answer.llf) and answer.finite_errors,
            "notes": " ".join(answer.notes),
        }
        if answer.params is None or not np.isfinite(answer.llf):
            continue
        if tool == DEFAULT and not two_factors:
            starts = {"gain from truth": problem.truth}
            if np.isfinite(answers[GLMMTMB].llf):
                starts["gain from glmmTMB"] = answers[GLMMTMB].params
            record |= by_grid(rows, answer, starts)
            continue
        record |= by_laplace(rows, answer)
        if tool != LAPLACE and answer.status in MAXIMA:
            record |= laplace_error(rows, answer, integral)
    return list(records.values())


def fit_with_zijax(problem, is_first):
    """The first problem of a program is fitted twice, so that no time includes compilation."""
    quadratures = {LAPLACE: 1, DEFAULT: "auto"}
    for _ in range(1 + is_first):
        answers = {tool: with_zijax(problem, each) for tool, each in quadratures.items()}
    return answers


def with_verdicts(records):
    """The records as a frame, with the flags that the tables count."""
    numbers = ["value error", "score", "gain", "gain inside", "gain from truth"]
    numbers += ["gain from glmmTMB", "exact", "true error", "true shift"]
    fits = pd.DataFrame(records)
    fits[numbers] = fits.reindex(columns=numbers).astype(float)
    flags = ["several modes", "unjudged"]
    fits[flags] = fits.reindex(columns=flags).eq(True)

    on_grid = fits["on grid"] = (fits.tool == DEFAULT) & ~fits["two factors"]
    excused = fits.unjudged | (on_grid & fits["integration note"])
    same_value = fits["value error"].abs() <= np.where(on_grid, SAME_INTEGRAL, SAME_VALUE)
    least_gain = np.where(on_grid, GRID_GAIN, SAME_VALUE)
    fits["value differs"] = ~same_value & ~excused
    fits["score is not 0"] = (fits.score > SAME_ESTIMATES) & ~excused
    fits["a climb gains"] = (fits.gain > least_gain) & ~excused
    fits["a climb from inside gains"] = (fits["gain inside"] > least_gain) & ~excused
    faults = ["value differs", "score is not 0", "a climb gains", "a climb from inside gains"]
    fits["false"] = fits.status.isin(MAXIMA) & fits[faults].any(axis=1)
    fits["higher elsewhere"] = (
        fits[["gain from truth", "gain from glmmTMB"]].max(axis=1) > GRID_GAIN
    )

    # zijax disowns the value of a fit that stopped short. glmmTMB's counts whatever its warnings.
    fits["answered"] = np.isfinite(fits.llf) & (fits.status.isin(MAXIMA) | (fits.tool == GLMMTMB))
    confirmed = fits.llf.where(fits.answered & same_value & (fits.tool != DEFAULT))
    fits["gap"] = (fits.llf - confirmed.groupby(fits.seed).transform("max")).where(fits.answered)
    fits["material"] = fits["true error"].abs() > MATERIAL_VALUE
    fits["material"] |= fits["true shift"] > MATERIAL_ESTIMATES
    return fits, faults


def print_table(title, table):
    print(f"\n{title}\n")
    cells = table.map(lambda cell: f"{cell:.4g}" if isinstance(cell, float) else str(cell))
    for row in (table.columns, ["---"] * table.shape[1], *cells.to_numpy()):
        print("|", " | ".join(row), "|")


def print_counts(title, fits, by, flags):
    """How many fits in each group have each flag."""
    counted = pd.DataFrame({"fits": True, **flags}, index=fits.index).astype(int)
    print_table(title, counted.groupby([fits[name] for name in by]).sum().reset_index())


def report_fits(fits, faults):
    converged = fits.status == "converged"
    print_counts("Statuses", fits, ["tool", "status"], {})
    outcomes = {
        "crashes": fits.status == "crashed",
        "silent NaN": converged & fits.silent & ~fits.finite,
        "no answer": ~fits.answered,
        "within 1e-3": fits.gap.abs() <= SAME_VALUE,
        "lower": fits.gap < -SAME_VALUE,
        "higher": fits.gap > SAME_VALUE,
        "false converged": converged & fits["false"],
    }
    title = "Against the best Laplace fit that the judge confirms"
    print_counts(title, fits, ["tool"], outcomes)
    print_counts("The same, by scaling", fits, ["badly scaled", "tool"], outcomes)
    claims = fits[fits.status.isin(MAXIMA)]
    flags = ["false", *faults, "higher elsewhere", "unjudged"]
    print_counts("Claims of a maximum", claims, ["tool", "status"], claims[flags])


def report_integration(fits):
    exact = fits[fits["on grid"] & fits.status.isin(MAXIMA) & ~fits.unjudged]
    sizes = exact[["value error", "score"]].abs().quantile([0.5, 0.9, 0.99, 1])
    title = f"The default against the exact integral, in {len(exact)} fits of one factor"
    print_table(title, sizes.reset_index(names="quantile"))

    clean = (fits.tool == GLMMTMB) & (fits.status == "converged") & fits.silent
    clean = fits[clean & fits.exact.notna()]
    flags = {
        "value off by over 1": clean["true error"].abs() > MATERIAL_VALUE,
        "estimates off by over 0.25 SE": clean["true shift"] > MATERIAL_ESTIMATES,
        "either": clean.material,
    }
    print_counts("Laplace's error where glmmTMB says nothing", clean, ["structure"], flags)

    two = fits[(fits.tool == DEFAULT) & fits["two factors"] & fits.status.isin(MAXIMA)]
    known, warned = two.exact.notna(), two["integration note"]
    miss = (two["estimated error"] - two["true error"]).abs()
    flags = {
        "truth known": known,
        "estimate within 0.1 or 25%": miss <= np.maximum(0.1, two["true error"].abs() / 4),
        "material, warned": two.material & warned,
        "material, not warned": two.material & ~warned,
        "warned needlessly": known & ~two.material & warned,
    }
    print_counts("zijax's estimate of Laplace's error", two, ["structure"], flags)
    errors = ["estimated error", "true error", "estimated shift", "true shift"]
    columns = ["seed", "structure", "model", "status", *errors]
    print_table("Material, and not warned of", two.loc[flags["material, not warned"], columns])


def report_times(fits):
    times = fits.groupby("tool").seconds.agg(["median", "mean", "max"])
    print_table("CPU seconds, without compilation", times.reset_index())
    columns = ["seed", "tool", "structure", "model", "rows", "status", "passes", "nodes", "seconds"]
    ours = fits[fits.tool != GLMMTMB]
    print_table("zijax's slowest fits", ours.nlargest(8, "seconds")[columns])


def report_faults(fits):
    ours = fits[(fits.tool != GLMMTMB) & ~((fits.tool == DEFAULT) & fits["two factors"])]
    lower = (ours.tool == LAPLACE) & (ours.gap < -SAME_VALUE)
    listed = ours[ours["false"] | ours["higher elsewhere"] | lower | ~ours.answered]
    columns = ["seed", "tool", "structure", "model", "status", "llf", "gap", "value error", "score"]
    columns += ["gain", "gain inside", "gain from truth", "gain from glmmTMB", "several modes"]
    print_table("zijax's faults and failures", listed.sort_values(["tool", "seed"])[columns])


def report(records):
    fits, faults = with_verdicts(records)
    report_fits(fits, faults)
    report_integration(fits)
    report_times(fits)
    report_faults(fits)
    return fits


def seed_range(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", nargs="+", type=seed_range, default=[range(300)], help="such as 7 20-29"
    )
    parser.add_argument("--cache", type=Path, help="keeps glmmTMB's results between runs")
    parser.add_argument("--csv", type=Path, help="writes every fit's record")
    parser.add_argument("--quick", action="store_true", help="four problems of one program")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    seeds = sorted({seed for each in options.seeds for seed in each})
    problems = sorted(map(synthetic, seeds), key=lambda problem: problem.program)
    if options.quick:
        problems = [each for each in problems if each.program == problems[-1].program][:4]
    theirs, records, compiled = with_glmmtmb(problems, options.cache), [], set()
    for problem in tqdm(problems, mininterval=5):
        ours = fit_with_zijax(problem, is_first=problem.program not in compiled)
        compiled.add(problem.program)
        records += judge(problem, {GLMMTMB: theirs[problem.seed], **ours})
    fits = report(records)
    if options.csv:
        fits.to_csv(options.csv, index=False)
    print(f"\n{len(problems)} problems in {time.process_time():.0f} CPU seconds, without R's")


if __name__ == "__main__":
    main()
