"""`fit_bayes`."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike
from numpyro.distributions import Distribution

from zijax.bayes.approximations import sample_normal, sample_svi
from zijax.bayes.chains import Draws, SamplingPlan
from zijax.bayes.density import Target
from zijax.bayes.diagnostics import convergence, diagnose
from zijax.bayes.gibbs import sample_gibbs
from zijax.bayes.latent import require_multiplicity
from zijax.bayes.layout import Minibatches, merge_duplicates, pack_rows, shape_for
from zijax.bayes.mode import find_mode
from zijax.bayes.nuts import DEEPEST_TREE, sample_nuts
from zijax.bayes.posterior import Posterior
from zijax.bayes.priors import Prior, choose_priors, parameter_terms
from zijax.bayes.result import BayesResult
from zijax.bayes.rounding import Rounded
from zijax.bayes.smooth_priors import predictor_units
from zijax.engine.climb import MAX_STEPS
from zijax.errors import FitWarning, InputError, require_choice, warn
from zijax.frames.censoring import Censoring, Truncation
from zijax.frames.dataset import Dataset, one_row_each
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.limits import MAX_COUNT, check_size, checked_count
from zijax.frames.tables import Frame
from zijax.models.base import Model
from zijax.models.resolve import FamilyLike, InflationLike, LinkLike
from zijax.results.seeds import Seed, generator
from zijax.running.packing import power_of_two
from zijax.running.programs import blas_on_one_thread, in_float64
from zijax.running.smooth_penalties import is_smoothed
from zijax.running.specification import (
    Arguments,
    Penalty,
    Specification,
    Start,
    checked_dtype,
    takes_no_lasso,
)
from zijax.terms.chunks import Shape

_METHODS = ("nuts", "gibbs", "laplace", "svi")

_LEAST = {"chains": 1, "draws": 4, "warmup": 0, "max_tree_depth": 1, "svi_steps": 1}

MAX_CHAINS = 10_000
"""On a CPU each is a task for a thread at every step. Real use is a few to a few dozen."""

_RECORDED = 8
"""About how many numbers a sampler keeps on each iteration, beside the draw."""

_DRAW_COPIES = 6
"""Draws and their gradients are gathered, joined, mapped to the user's scale and ranked."""


def make_plan(*, target_accept: Any, progress: bool, seed: Any, **given: Any) -> SamplingPlan:
    """Check how much to sample."""
    counts = {
        name: checked_count(
            given[name], least, f"{name}=", MAX_CHAINS if name == "chains" else MAX_COUNT
        )
        for name, least in _LEAST.items()
    }
    if counts["max_tree_depth"] > DEEPEST_TREE:
        raise InputError(f"max_tree_depth= is at most {DEEPEST_TREE}.")
    if target_accept is not None:
        if not (isinstance(target_accept, Real) and 0 < float(target_accept) < 1):
            raise InputError(f"target_accept= must be between 0 and 1, not {target_accept!r}.")
        target_accept = float(target_accept)
    return SamplingPlan(
        **counts, target_accept=target_accept, progress=progress, random=generator(seed)
    )


def check_room(plan: SamplingPlan, method: str, coordinates: int) -> None:
    """Refuse more draws than there is room for. `coordinates` counts the group effects too."""
    length = plan.draws + plan.warmup * (method in ("nuts", "gibbs"))
    check_size(
        plan.chains * length * (coordinates + _RECORDED),
        f"The record of {plan.chains:,} chains of {length:,} draws of {coordinates:,} parameters",
        "Lower chains=, draws= or warmup=.",
        copies=_DRAW_COPIES,
    )


def _check_method(method: str, dtype: np.dtype, model: Model, dataset: Dataset) -> None:
    require_choice(method, _METHODS, "method")
    if dtype == np.float32 and method in ("gibbs", "laplace"):
        raise InputError(
            f'method={method!r} runs only in float64. Leave out dtype=, or use "nuts" or "svi".'
        )
    if dataset.groups and method in ("gibbs", "laplace"):
        raise InputError(f'method={method!r} takes no group terms. Use "nuts" or "svi".')
    if is_smoothed(dataset) and method == "gibbs":
        raise InputError('method="gibbs" takes no smooths or learned type. Use "nuts" or "svi".')
    if method == "gibbs":
        require_multiplicity(model)
    if not dataset.width:
        raise InputError("The model has no coefficients. Add a term, such as an intercept.")


def _sample(
    specification: Specification, prior: Prior, method: str, dtype: np.dtype, plan: SamplingPlan
) -> tuple[Draws, list[str]]:
    """The draws, and any note on their rounding."""
    dataset = specification.dataset
    rows = merge_duplicates(dataset)[0]
    shape = shape_for(dataset.size, rows.size)
    whitening, *coordinates = find_mode(replace(specification, dataset=rows), prior)
    if method == "gibbs":
        # Each observation has its own M.
        rows = one_row_each(dataset, "The Gibbs sampler")
        shape = Shape(1, power_of_two(rows.size))
    elif method == "svi":
        rows = replace(rows, frame=None).take(plan.random.permutation(rows.size))
    arrays = jax.device_put((*pack_rows(rows, shape), prior, *coordinates))
    exact = Target(specification.model, *arrays)
    # With smooths, every gradient factorises a small matrix.
    with contextlib.nullcontext() if prior.smooths is None else blas_on_one_thread():
        if method in ("gibbs", "laplace"):
            sample = sample_gibbs if method == "gibbs" else sample_normal
            return sample(exact, whitening, plan), []
        rounded = None if dtype == np.float64 else Rounded(exact, rows, whitening)
        if method == "svi":
            batches = Minibatches.cutting(shape, dataset.size, rows.size)
            target = exact if rounded is None else rounded.target
            return sample_svi(exact, target, whitening, plan, batches), []
        if rounded is None:
            return sample_nuts(exact, whitening, plan), []
        found = sample_nuts(rounded.target, whitening, plan, rounded.tolerable_error())
        return found, rounded.notes(found.natural)


@takes_no_lasso("Its counterpart is the prior Laplace(0, 1/λ), in priors=, which gives no zeros.")
@in_float64
def fit_bayes(
    formula: str,
    data: Frame,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    link: LinkLike = None,
    dispersion: str | None = None,
    tau: str | None = None,
    parts: Mapping[str, str] | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
    censored: Censoring = None,
    truncated: Truncation = None,
    missing: str = "drop",
    priors: Distribution | Mapping[str, Distribution | Mapping[str, Distribution]] | None = None,
    method: str = "nuts",
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    seed: Seed = None,
    progress: bool = True,
    target_accept: float | None = None,
    max_tree_depth: int = 10,
    svi_steps: int = 2000,
    penalty: Penalty = None,
    start: Start = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
    dtype: DTypeLike = "float64",
) -> BayesResult:
    """Draw from the posterior of a formula's coefficients.

    The likelihood is that of `fit`. For coefficients θ and weights w, the log posterior is

        log p(θ) + Σ w·(ω·1{y = 0} + log ρ + log π_y) + constant

    Any part may add group terms, such as `(1 + x | site)`, whose effects are normal, and
    smooths, such as `s(x)`. The smoothness of those and of `inflation="learned"` is sampled, as a
    standard deviation. Every method begins at the posterior mode; `start`, `starts` and `max_steps`
    guide the search for it.

    `"gibbs"` is the sampler of Haslett, Parnell and Sweeney (2018), section 6.1, which weights each
    zero by a latent multiplicity M. Those weights give the true conditional only for the mixture,
    so it adds a Metropolis correction. Doubtful draws give a `FitWarning`.

    Args:
        formula: `"y ~ base terms | zero terms"`. Without `|` the zero part is constant. A formula
            is Python code, and is run as such.
        data: A pandas, polars or Arrow frame, or a dict of columns.
        family: The base distribution: a name such as `"negbin"`, or an instance from
            `zijax.families` or `zijax.models`.
        inflation: The type of inflation: a name such as `"mixture"`, `"hurdle"` or `"none"`, or an
            instance from `zijax.inflation` or `zijax.models`.
        link: Links by part, such as `{"zero": "cloglog"}`: `"logit"`, `"probit"`, `"cloglog"` or
            `"loglog"`, for a mixture's or hurdle's zero and for the mean of a binomial or a beta.
        dispersion: Terms for the dispersion, such as `"~ group"`. By default a constant.
        tau: Terms for each estimated τ. By default a constant.
        parts: Terms for single parts by name, which override the other arguments.
        weights: How many times each row occurs: a column's name, an array or a number.
        offset: Added to the base predictor: a column's name, an array or a number. A mapping by
            part serves other parts.
        exposure: A time or size, whose log is added to the base predictor. Given like `weights`.
        trials: The number of trials, for a family that has them. Given like `weights`.
        variance_weights: They divide each row's dispersion, as in `fit`.
        censored: Flags or limits for censored responses, as in `fit`.
        truncated: The least and greatest response that could be in the sample, as in `fit`.
        missing: `"drop"` rows with a missing value, or `"raise"`.
        priors: A NumPyro distribution for every coefficient, or a mapping by part that holds one
            for the whole part or a mapping by term. The key `"sd"` covers the standard deviations
            of groups and smooths, and `"cor"` the groups' correlations. The defaults are N(0, 10²),
            N(0, 5²) for a dispersion, N(0, 2²) for τ, LKJ(2) for correlations, and for a standard
            deviation a half-t with 3 degrees of freedom and scale 2.5. For a random slope, that
            scale is divided by the standard deviation of its column. For a learned type it is 0.25.
        method: `"nuts"`, `"gibbs"`, or the normal approximations `"laplace"`, at the mode, and
            `"svi"`, fitted to minibatches. Group terms need `"nuts"` or `"svi"`, and `"gibbs"`
            takes no smooths or learned type.
        chains: The number of chains. They share a CPU's cores. On an accelerator they are
            vectorised, and share the devices, unless `jax.default_device` has chosen one.
        draws: The draws kept from each chain.
        warmup: The iterations of each chain that tune the sampler.
        seed: Fixes the draws: an integer, a NumPy generator or a JAX key.
        progress: Whether a long run shows a progress bar.
        target_accept: NUTS's mean acceptance. By default 0.8, raised if warm-up diverges.
        max_tree_depth: NUTS takes at most 2 to this power steps for a draw.
        svi_steps: The number of minibatches that `"svi"` learns from.
        penalty: λ, which gives the prior N(0, 1/λ) to each term that `priors` leaves out, but
            spares intercepts. A mapping by part holds a number, a weight for each term, or a
            mapping by term.
        start: Starting coefficients, as a mapping by part or an earlier fit's `params`.
        starts: How many starts to try. By default, more are tried when the first is doubtful.
        max_steps: The most passes over the data from each start.
        dtype: `"float32"` makes `"nuts"` and `"svi"` evaluate the rows in single precision, for an
            accelerator that is slow in double. Its rounding is measured, and too much gives a
            warning or an error. The mode and every result are still in float64.

    Returns:
        A `BayesResult`, whose parameters are indexed by (part, term).

    Raises:
        InputError: The data or an argument cannot be used.

    Examples:
        Poisson counts with log mean 1 + x, and a 30% chance of an extra zero, whose logit is −0.85:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> options = dict(inflation="mixture", method="laplace", seed=0, progress=False)
        >>> post = zj.fit_bayes("y ~ x", data, **options)
        >>> post.params.round(1).tolist()
        [1.0, 0.9, -0.7]
    """
    arguments = Arguments.among(locals())
    sizes = {"chains": chains, "draws": draws, "warmup": warmup, "svi_steps": svi_steps}
    tuning = {"target_accept": target_accept, "max_tree_depth": max_tree_depth}
    plan = make_plan(**sizes, **tuning, progress=progress, seed=seed)
    precision = checked_dtype(dtype)
    dataset = arguments.read(formula, data, with_groups=True)
    _check_method(method, precision, arguments.model, dataset)
    specification = arguments.specify(dataset, formula, has_priors=True)
    effects = sum(len(each.levels) for each in dataset.groups)
    check_room(plan, method, len(parameter_terms(dataset, dataset.groups)) + effects)
    ridge, units = specification.options.penalty, predictor_units(arguments.model, dataset)
    prior, default_scales, scaling = choose_priors(priors, ridge, dataset, units)
    found, rounding = _sample(specification, prior, method, precision, plan)
    posterior = Posterior(
        **specification.specification(), scaling=scaling, method=method, draws=found
    )
    table = convergence(found.natural)
    if found.approximation_error is not None:
        table[:] = np.nan
    if notes := (*rounding, *diagnose(posterior, table, default_scales)):
        warn(" ".join(notes), FitWarning)
    return BayesResult(posterior, table, notes)
