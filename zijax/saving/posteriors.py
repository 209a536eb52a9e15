"""The record of a posterior."""

from zijax.bayes.chains import Draws
from zijax.bayes.posterior import Posterior
from zijax.bayes.result import BayesResult
from zijax.saving.archive import Record
from zijax.saving.rows import shaped
from zijax.saving.specifications import Supplied, decode_estimated, encode_estimated
from zijax.saving.values import decode_frame, encode_frame


def encode_posterior(result: BayesResult, *, rows: bool) -> Record:
    """Every draw, with the sampler's statistics and the diagnostics."""
    posterior = result._posterior
    return encode_estimated(posterior, rows=rows) | {
        "method": posterior.method,
        "draws": posterior.draws.natural,
        "sample_stats": posterior.draws.stats,
        "approximation_error": posterior.draws.approximation_error,
        "diagnostics": encode_frame(result._convergence),
        "notes": result._notes,
    }


def decode_posterior(record: Record, supplied: Supplied) -> BayesResult:
    """The posterior that `encode_posterior` was given."""
    draws = Draws(record["draws"], record["sample_stats"], record["approximation_error"])
    posterior = Posterior(
        **decode_estimated(record, supplied), method=record["method"], draws=draws
    )
    effects = sum(len(each.levels) for each in posterior.groups)
    shaped(draws.natural, *draws.natural.shape[:2], len(posterior.index) + effects)
    return BayesResult(posterior, decode_frame(record["diagnostics"]), tuple(record["notes"]))
