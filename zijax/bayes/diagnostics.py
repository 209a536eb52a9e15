"""R-hat and effective sample sizes, and what is doubtful about a posterior.

The statistics are the rank-normalised, split ones of Vehtari, Gelman, Simpson, Carpenter and
Bürkner (2021).
"""

import numpy as np
import pandas as pd
from numpyro.diagnostics import autocovariance, gelman_rubin
from scipy import special

from zijax.bayes.posterior import Posterior
from zijax.bayes.smooth_priors import basis_columns, curve_uncertainties
from zijax.errors import first_few
from zijax.results.learned_type import identification_notes
from zijax.results.smooth_notes import coarse_notes
from zijax.running.packing import dataset_spreads, scale_spreads
from zijax.running.smooth_penalties import curves_of, is_smoothed, roughness_of

_HIGHEST_R_HAT = 1.01
_HIGHEST_EFFECT_R_HAT = 1.05  # Of many effects or basis coefficients, some pass 1.01 by chance.
_LEAST_DRAWS_A_CHAIN = 100
_AT_ONCE = 256


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = pd.DataFrame(draws.reshape(-1, draws.shape[-1])).rank().to_numpy()
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _effective(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence, with the correction for antithetic chains."""
    chains, length, size = draws.shape
    covariance = autocovariance(draws, axis=1).mean(axis=0)
    total = covariance[0] + draws.mean(axis=1).var(axis=0, ddof=1)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / total
    correlation[0] = 1
    pairs = correlation[: length - 1 : 2] + correlation[1::2]
    pairs[-1] = 0
    pairs = np.minimum.accumulate(pairs, axis=0)
    following = correlation[2 * (pairs > 0).sum(axis=0), np.arange(size)]
    time = 2 * np.maximum(pairs, 0).sum(axis=0) - 1 + np.maximum(following, 0)
    count = chains * length
    return np.where(total > 0, count / np.maximum(time, 1 / np.log10(count)), np.nan)


def _convergence(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    low, median, high = np.quantile(split, [0.05, 0.5, 0.95], axis=(0, 1))
    bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - median))
    with np.errstate(all="ignore"):
        r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
        tail = np.minimum(*(_effective((split <= edge).astype(float)) for edge in (low, high)))
        return np.column_stack([r_hat, _effective(bulk), tail])


def convergence(draws: np.ndarray) -> pd.DataFrame:
    """`r_hat`, `ess_bulk` and `ess_tail` for each coordinate of (chains, draws, coordinates)."""
    blocks = range(0, draws.shape[-1], _AT_ONCE)
    values = np.concatenate([_convergence(draws[..., at : at + _AT_ONCE]) for at in blocks])
    return pd.DataFrame(values, columns=["r_hat", "ess_bulk", "ess_tail"])


def _chain_notes(posterior: Posterior, table: pd.DataFrame, names: list[str]) -> list[str]:
    notes, chains = [], len(posterior.draws.natural)
    is_effect = np.arange(len(table)) >= len(posterior.index)
    is_effect[basis_columns(posterior.dataset)] = True
    r_hat = table["r_hat"].fillna(np.inf).to_numpy()
    if (bad := r_hat > np.where(is_effect, _HIGHEST_EFFECT_R_HAT, _HIGHEST_R_HAT)).any():
        notes.append(
            f"The chains disagree (R-hat up to {r_hat[bad].max():.3f}) about "
            f"{first_few(names, bad)}. Raise warmup= and draws=. If that does not help, the "
            "posterior may have several modes."
        )
    least = np.nan_to_num(np.minimum(table["ess_bulk"].to_numpy(), table["ess_tail"].to_numpy()))
    if (bad := least < _LEAST_DRAWS_A_CHAIN * chains).any():
        notes.append(
            f"The effective sample size is as low as {least.min():.0f}, under "
            f"{_LEAST_DRAWS_A_CHAIN} a chain, for {first_few(names, bad)}. Raise draws=."
        )
    if count := int(np.sum(posterior.draws.stats.get("diverging", 0))):
        notes.append(
            f"{count} of the {len(posterior.flat):,} draws ended in a divergence, so part of the "
            "posterior may be missed. Set target_accept=0.999, or give tighter priors. "
            f"{posterior.model.range_note or ''}".strip()
        )
    return notes


def _approximation_notes(posterior: Posterior, error: float) -> list[str]:
    if error <= 0.25 + 0.01 * posterior.flat.shape[1]:
        return []
    advice = "Raise svi_steps=, or use" if posterior.method == "svi" else "Use"
    return [
        f"The normal approximation is poor (approximation_error {error:.3g}), so intervals and "
        f'tail probabilities may be wrong. {advice} method="nuts".'
    ]


def _prior_notes(posterior: Posterior, scales: np.ndarray, names: list[str]) -> list[str]:
    """Where a prior that the user did not choose is far from vague."""
    draws, notes = posterior.flat[:, : len(scales)], []
    dataset, ridge = posterior.dataset, np.zeros(posterior.dataset.width)
    sizes, spreads = np.abs(draws.mean(axis=0)), draws.std(axis=0)
    if roughness := roughness_of(dataset):
        ridge[roughness.columns] = dataset.nobs
        # A few coefficients never fix their σ, and its heavy-tailed prior hardly holds it back. So
        # the prior matters only where it is all that bounds the curve.
        first, of_curves = len(scales) - len(roughness.labels), curve_uncertainties(dataset, draws)
        sizes[first:] = spreads[first:] = 0
        spreads[first : first + len(of_curves)] = of_curves
    scalings = scale_spreads(dataset_spreads(dataset), posterior.by_part(ridge))
    aliased = np.concatenate([each.aliased for each in scalings.values()])
    if aliased.any():
        notes.append(
            "These terms are empty or are combinations of earlier ones, so only the priors tell "
            f"them apart (aliased): {first_few(names, aliased)}."
        )
    if (shaped := (sizes > 3 * scales) | (spreads > 0.4 * scales)).any():
        notes.append(
            f"The default priors shape the posterior of {first_few(names, shaped)}. Either the "
            "data say little about these terms, as when the likelihood is highest at infinity, or "
            "a covariate needs centring and scaling. Choose their priors with priors=."
        )
    return notes


def _smooth_notes(posterior: Posterior) -> list[str]:
    """The doubts that `fit` has about a basis or a learned type, at the posterior mean."""
    model, dataset = posterior.model, posterior.dataset
    if not is_smoothed(dataset):
        return []
    at, draws = posterior.predictors(), posterior.flat[:, : dataset.width]

    def estimate(slope: np.ndarray) -> tuple[float, float]:
        return float((draws @ slope).mean()), float((draws @ slope).std())

    notes = identification_notes(model, dataset, at, estimate)
    if curves_of(dataset):
        notes += coarse_notes(model, dataset, at)
    return notes


def diagnose(posterior: Posterior, table: pd.DataFrame, scales: np.ndarray) -> tuple[str, ...]:
    """One note for each doubt. `scales` are those of the default priors."""
    names = [f"{part}: {term}" for part, term in posterior.index]
    names += [f"{each.key}: {level}" for each in posterior.groups for level in each.levels]
    error = posterior.draws.approximation_error
    sampling = (
        _chain_notes(posterior, table, names)
        if error is None
        else _approximation_notes(posterior, error)
    )
    return (*sampling, *_prior_notes(posterior, scales, names), *_smooth_notes(posterior))
