"""The torture study: does zijax find the best fit, and is its status honest?

    python bench/torture/run.py [--problems 2000] [--cache FILE]

Each fit is judged by judge.py, which shares no code with zijax. ZIJAX_KANG_NPZ adds genes.
"""

import argparse
import os
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from judge import Likelihood, best_of_many, climb, is_finite_maximum
from problems import genes, real, synthetic, wide
from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP, ZeroInflatedPoisson
from tqdm import tqdm

import zijax as zj

TOLERANCE = 1e-4


def run_zijax(problem):
    """The log-likelihood, the status, and the coefficients in the judge's order."""
    model = {"family": problem.family, "inflation": problem.inflation, "trials": problem.trials}
    fit = zj.fit_arrays(problem.y, problem.X, problem.Z, **model)
    silent = fit.converged and not fit.notes and not np.isfinite([fit.llf, *fit.bse]).all()
    return fit.llf, str(fit.status), fit.params.to_numpy(), silent


def run_statsmodels(problem):
    """The same from statsmodels' default optimiser, given 1,000 iterations in place of 35."""
    kind = ZeroInflatedPoisson if problem.family == "poisson" else ZeroInflatedNegativeBinomialP
    fit = kind(problem.y, problem.X, exog_infl=problem.Z).fit(maxiter=1000, disp=False)
    zero, base, alpha = np.split(fit.params, np.cumsum([problem.Z.shape[1], problem.X.shape[1]]))
    converged = fit.mle_retvals["converged"]
    silent = converged and not np.isfinite([fit.llf, *fit.bse]).all()
    return (
        fit.llf,
        "converged" if converged else "failed",
        np.r_[base, zero, -np.log(alpha)],
        silent,
    )


def expressible(problem):
    """statsmodels' hurdle has a censored count model as its zero part, and so is another model."""
    return problem.inflation == "mixture" and problem.family in ("poisson", "negbin")


def judge(tool, problem, best):
    try:
        llf, status, params, silent = tool(problem)
    except Exception as error:
        return {"status": repr(error), "crashed": True}
    likelihood = Likelihood(problem)
    point = likelihood.from_user(params)
    # Climbing on from the tool's own answer shows whether it stopped short.
    best = max(best, climb(likelihood, point, iterations=200)[0])
    # The judge has no notion of an aliased term, so it cannot rule on such a fit.
    checkable = status == "converged" and (tool is run_statsmodels or not np.isnan(params).any())
    return {
        "status": status,
        "gap": llf - best,
        "reached": llf >= best - TOLERANCE,
        "ahead": llf > best + TOLERANCE,
        "silent NaN": silent,
        "false converged": checkable and not is_finite_maximum(likelihood, point),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--cache", type=Path, help="keeps the judge's optima between runs")
    parser.add_argument("--no-statsmodels", action="store_true")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    seeds = range(
        options.first_seed, options.first_seed + (8 if options.quick else options.problems)
    )
    sources = {"synthetic": map(synthetic, seeds)}
    if not options.quick:
        sources |= {"real": real(), "real, wide zero parts": wide(options.first_seed)}
        if path := os.environ.get("ZIJAX_KANG_NPZ"):
            sources["real genes"] = genes(path, options.first_seed)
    problems = [(source, problem) for source, each in sources.items() for problem in each]
    cached = options.cache is not None and options.cache.exists()
    best = pickle.loads(options.cache.read_bytes()) if cached else {}
    records = []
    for source, problem in tqdm(problems, disable=None):
        if problem.name not in best:
            best[problem.name] = best_of_many(problem)
        about = {"name": problem.name, "family": problem.family, "type": problem.inflation}
        ours = about | judge(run_zijax, problem, best[problem.name])
        records.append(ours | {"tool": "zijax", "problems": f"all {source}"})
        if expressible(problem) and source in ("synthetic", "real"):
            label = {"problems": f"Poisson and negbin mixtures, {source}"}
            records.append(ours | label | {"tool": "zijax"})
            if not options.no_statsmodels:
                theirs = about | judge(run_statsmodels, problem, best[problem.name])
                records.append(theirs | label | {"tool": "statsmodels"})
    if options.cache is not None:
        options.cache.write_bytes(pickle.dumps(best))
    report(pd.DataFrame(records))


def report(results):
    flags = ["reached", "ahead", "crashed", "silent NaN", "false converged"]
    results[flags] = results.reindex(columns=flags).eq(True)
    print(f"statsmodels {sm.__version__}\n")
    print("| Problems | Tool | Fits | Within 1e-4 of the best |", " | ".join(flags[1:]), "|")
    print("|" + " --- |" * 8)
    for (problems, tool), group in results.groupby(["problems", "tool"]):
        counts = " | ".join(str(group[flag].sum()) for flag in flags[1:])
        reached = f"{group.reached.sum()} ({group.reached.mean():.2%})"
        print(f"| {problems} | {tool} | {len(group)} | {reached} | {counts} |")
    ours = results[results.problems.str.startswith("all")]
    print("", pd.crosstab(ours.type, ours.status), sep="\n")
    faults = ours[~ours.reached | ours.crashed | ours["silent NaN"] | ours["false converged"]]
    print("", faults[["name", "family", "type", "status", "gap"]].to_string(index=False), sep="\n")


if __name__ == "__main__":
    main()
