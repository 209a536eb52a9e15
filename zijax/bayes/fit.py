"""`fit_bayes`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax

from zijax.bayes.approximations import sample_normal, sample_svi
from zijax.bayes.chains import Draws, SamplingPlan
from zijax.bayes.density import Target
from zijax.bayes.gibbs import sample_gibbs
from zijax.bayes.groups import from_grouped_formula
from zijax.bayes.latent import require_multiplicity
from zijax.bayes.layout import (
    Data,
    merge_duplicates,
    pack_rows,
    power_of_two,
    repeated_rows,
    shape_for,
)
from zijax.bayes.mode import find_mode
from zijax.bayes.nuts import sample_nuts
from zijax.bayes.options import check_room, make_plan
from zijax.bayes.posterior import Posterior
from zijax.bayes.priors import Prior, choose_priors
from zijax.bayes.result import BayesResult
from zijax.engine.search import MAX_STEPS
from zijax.errors import FitWarning, InputError, suggest, warn
from zijax.fitting.fit import callers_names
from zijax.fitting.options import Options, check_options
from zijax.fitting.packing import Shape
from zijax.fitting.programs import in_float64
from zijax.fitting.seeds import Seed
from zijax.frames.responses import NO_RESPONSE
from zijax.models.base import Model
from zijax.models.resolve import FamilyLike, InflationLike, make_model

_SAMPLERS = {
    "nuts": sample_nuts,
    "gibbs": sample_gibbs,
    "laplace": sample_normal,
    "svi": sample_svi,
}


def _check_method(method: str, model: Model, data: Data) -> None:
    if not isinstance(method, str) or method not in _SAMPLERS:
        raise InputError(f"Unknown method {method!r}. {suggest(method, _SAMPLERS)}")
    if data.groupings and method in ("gibbs", "laplace"):
        raise InputError(f'method={method!r} takes no random intercepts. Use "nuts" or "svi".')
    if method == "gibbs":
        require_multiplicity(model)
    if data.dataset.y is None:
        raise InputError(NO_RESPONSE)
    if not any(data.dataset.terms.values()):
        raise InputError("The model has no coefficients. Add a term, such as an intercept.")


def _sample(
    model: Model, data: Data, prior: Prior, options: Options, method: str, plan: SamplingPlan
) -> Draws:
    distinct, _ = merge_duplicates(data)
    whitening, effects = find_mode(model, distinct, prior, options)
    if method == "gibbs":
        # Each observation has its own M.
        each = data.take(repeated_rows(data.dataset, "The Gibbs sampler"))
        each = each._replace(dataset=replace(each.dataset, weights=None))
        rows, used = pack_rows(each, Shape(1, power_of_two(each.size)))
    else:
        order = plan.random.permutation(distinct.size) if method == "svi" else None
        # The shape ignores how many rows merged, which differs between data of one size.
        rows, used = pack_rows(distinct, shape_for(data.size), order)
    target = Target(model, rows, *jax.device_put((used, prior, effects)))
    return _SAMPLERS[method](target, whitening, plan)


@in_float64
def fit_bayes(
    formula: str,
    data: Any,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: str | None = None,
    tau: str | None = None,
    parts: Mapping[str, str] | None = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    missing: str = "drop",
    priors: Any = None,
    method: str = "nuts",
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    seed: Seed = None,
    progress: bool = True,
    target_accept: float | None = None,
    max_tree_depth: int = 10,
    svi_steps: int = 2000,
    penalty: Any = None,
    start: Any = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
) -> BayesResult:
    """Draw from the posterior of a formula's coefficients, in float64.

    The model and the data are given as in `fit`, and any part may add random intercepts such as
    `(1 | site)`. `start`, `starts` and `max_steps` guide the search for the posterior mode.

    Args:
        priors: A NumPyro distribution for every coefficient, or a mapping by part that holds one
            for the whole part or a mapping by term. The key `"sd"` covers the random intercepts'
            standard deviations. The defaults are N(0, 10²), N(0, 5²) for a dispersion, N(0, 2²)
            for τ, and a half-t with 3 degrees of freedom and scale 2.5 for a standard deviation.
        method: `"nuts"`, `"gibbs"` with the latent multiplicity, or the normal approximations
            `"laplace"` and `"svi"`.
        chains: The number of chains. They share the cores.
        draws: The draws kept from each chain.
        warmup: The iterations of each chain that tune the sampler.
        seed: Fixes the draws.
        progress: Whether to show a progress bar.
        target_accept: NUTS's mean acceptance. By default 0.8, raised if warm-up diverges.
        max_tree_depth: NUTS takes at most 2 to this power steps for a draw.
        svi_steps: The number of minibatches that `"svi"` learns from.
        penalty: As in `fit`. A penalised term that `priors` leaves out has the prior N(0, 1/λ).

    Raises:
        InputError: The data or an argument cannot be used.
    """
    model = make_model(family, inflation)
    sizes = {"chains": chains, "draws": draws, "warmup": warmup, "svi_steps": svi_steps}
    tuning = {"target_accept": target_accept, "max_tree_depth": max_tree_depth}
    plan = make_plan(**sizes, **tuning, progress=progress, seed=seed)
    sides = {"dispersion": dispersion, "tau": tau, "parts": parts}
    extras = {"weights": weights, "offset": offset, "exposure": exposure, "trials": trials}
    dataset, groupings = from_grouped_formula(
        model, formula, data, **sides, **extras, missing=missing, context=callers_names()
    )
    rows = Data(dataset, groupings)
    _check_method(method, model, rows)
    effects = sum(len(each.levels) + 1 for each in groupings)
    check_room(plan, method, sum(map(len, dataset.terms.values())) + effects)
    effort = {"starts": starts, "max_steps": max_steps}
    options = check_options(dataset.terms, penalty=penalty, start=start, **effort)
    prior, default_scales = choose_priors(priors, options.penalty, dataset, groupings)
    posterior = Posterior(model, rows, method, _sample(model, rows, prior, options, method, plan))
    result = BayesResult(posterior, default_scales, formula)
    if result._notes:
        warn(" ".join(result._notes), FitWarning)
    return result
