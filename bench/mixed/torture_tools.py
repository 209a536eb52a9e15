"""Fitting the torture problems with zijax and with glmmTMB, to answers of one form."""

import hashlib
import json
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import zijax as zj

R_SECONDS = 20  # Of CPU, for each fit.


@dataclass
class Answer:
    status: str
    seconds: float
    llf: float = np.nan
    params: np.ndarray | None = None
    """Base, zero, log θ, standard deviations and any correlation. None after a crash."""
    finite_errors: bool = False
    notes: tuple[str, ...] = ()
    passes: int = 0
    accuracy: tuple[float, float, float] = (1, np.nan, np.nan)
    """zijax's nodes, and the errors that it estimates in the value and in the estimates."""


def with_zijax(problem, quadrature):
    formula = " | ".join(filter(None, problem.formulas))
    model = {"family": problem.family, "inflation": problem.inflation, "quadrature": quadrature}
    start = time.process_time()
    try:
        fit = zj.fit(formula, problem.frame, weights="w", **model)
        return Answer(
            str(fit.status),
            time.process_time() - start,
            fit.llf,
            fit.params.to_numpy(),
            bool(np.isfinite(fit.bse).all()),
            tuple(fit.notes),
            int(fit._fitted.trail.steps),
            tuple(map(float, fit._fitted.groups.accuracy)),
        )
    except Exception as error:
        return Answer("crashed", time.process_time() - start, notes=(repr(error),))


def _fingerprint(problem):
    """A kept result is not reused if its seed now gives another problem."""
    text = repr((problem.formulas, problem.model)) + problem.frame.to_csv()
    return hashlib.sha256(text.encode()).hexdigest()


def _run_r(problems):
    with tempfile.TemporaryDirectory() as name:
        folder, listed = Path(name), []
        for problem in problems:
            problem.frame.to_csv(folder / f"{problem.seed}.csv", index=False)
            values = problem.seed, *problem.model, *problem.formulas
            keys = "seed", "family", "inflation", "base", "zero"
            listed.append(dict(zip(keys, values, strict=True)))
        (folder / "problems.json").write_text(json.dumps(listed))
        command = ["Rscript", Path(__file__).with_name("torture_glmmtmb.R"), folder, str(R_SECONDS)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            yield from (json.loads(line) for line in process.stdout if line.startswith("{"))
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)


def _answer_of(found):
    if "error" in found:
        status = "timed out" if "time limit" in found["error"] else "crashed"
        return Answer(status, found["seconds"], notes=(found["error"],))
    status = "converged" if found["code"] == 0 else "convergence code"
    return Answer(
        status if found["positive_hessian"] else "Hessian not positive",
        found["seconds"],
        np.nan if found["llf"] is None else found["llf"],
        np.array(found["params"], float),
        found["finite_errors"],
        tuple(found["warnings"]),
    )


def with_glmmtmb(problems, cache=None):
    """Answers by seed. `cache` is a file of JSON that keeps R's results between runs."""
    kept = json.loads(cache.read_text()) if cache and cache.exists() else {}
    keys = {problem.seed: _fingerprint(problem) for problem in problems}
    if missing := [problem for problem in problems if keys[problem.seed] not in kept]:
        for found in _run_r(missing):
            kept[keys[found["seed"]]] = found
            if cache:
                cache.write_text(json.dumps(kept))
    return {seed: _answer_of(kept[key]) for seed, key in keys.items()}
