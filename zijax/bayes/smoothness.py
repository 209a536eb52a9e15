"""The posterior of the smooths' σ, roughly, from a normal approximation at one value of them.

It is the criterion by which `fit` chooses a smoothness, times the prior. It only guides the choice
of coordinates. Here log σ means σ's free coordinate, which a bounded prior makes a logit.
"""

import numpy as np
from jaxtyping import Float
from scipy import linalg

from zijax.bayes.curves import REACH, Curves, Skew
from zijax.bayes.priors import Prior, prior_terms
from zijax.engine.climb import ascend
from zijax.engine.objective import Evaluation
from zijax.engine.smoothness import LocalCriterion

_NEAR_GAIN = 1e-4  # A decrement that is near enough.
_LONGEST_CHANGE = 2.0  # In log σ. Further off, one approximation is no guide.
_PROBES = REACH * 2 ** np.arange(-1, 4, 0.5)  # Distances from the mode, in standard errors.


def deviations_at(prior: Prior, log_sigma: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """The smooths' σ."""
    return prior_terms(prior, log_sigma, prior.smoothing)[0][0] if len(log_sigma) else log_sigma


class SmoothnessPosterior:
    """From the coefficients' mode at `log_sigma`, and a root of their covariance there."""

    def __init__(
        self,
        prior: Prior,
        log_sigma: Float[np.ndarray, " m"],
        mode: Float[np.ndarray, " p"],
        root: Float[np.ndarray, "p p"],
    ) -> None:
        assert prior.smooths is not None
        self._prior, self._log_sigma, self._mode = prior, log_sigma, mode
        self._sigma, self._columns = deviations_at(prior, log_sigma), prior.smooths.columns
        self._precision = np.asarray(prior.smooths.precision(self._sigma))

        # With the penalised coefficients first, the others' rows hold their regression on those.
        count, self._others = len(self._columns), np.setdiff1d(range(len(mode)), self._columns)
        lower = np.transpose(np.linalg.qr(root[np.r_[self._columns, self._others]].T, mode="r"))
        # The Cholesky factor is unique, so a seed's draws do not jump with the data's rounding.
        lower = lower * np.sign(np.diag(lower))
        inverse = linalg.solve_triangular(lower[:count, :count], np.eye(count), lower=True)
        self._regression, self._residual_root = np.zeros((len(mode), count)), lower[count:, count:]
        self._regression[self._others] = lower[count:, :count] @ inverse

        # A mixture's likelihood can curve upward, and a weaker prior would not make up for that.
        scale = np.sqrt(self._precision)
        values, vectors = np.linalg.eigh((inverse / scale).T @ (inverse / scale))
        information = (vectors * np.maximum(values - 1, 0)) @ vectors.T
        shares = prior.smooths.shapes / self._sigma[:, None] ** 2 / self._precision
        self._local = LocalCriterion(scale * mode[self._columns], information, shares, 0 * scale)

    def at(self, changes: Float[np.ndarray, " m"]) -> Evaluation:
        """The log density less a constant, and its derivatives, after changes in log σ."""
        found = prior_terms(self._prior, self._log_sigma + changes, self._prior.smoothing)
        (sigma, density), (slope, prior_slope), (bend, prior_bend) = found
        # The criterion is a function of log λ, which is −2 log σ.
        value, score, information = self._local.at(-2 * np.log(sigma / self._sigma))
        first, second = -2 * slope / sigma, 2 * (slope / sigma) ** 2 - 2 * bend / sigma
        information = information * first * first[:, None] - np.diag(score * second + prior_bend)
        return Evaluation(value + density.sum(), score * first + prior_slope, information)

    def nearer_mode(self) -> Float[np.ndarray, " m"]:
        """The log σ at which to approximate next."""
        changes, scaled = 0 * self._log_sigma, self._local.coefficients
        size = len(scaled) + float(scaled @ scaled)
        for climb in ascend(lambda climb: self.at(climb.trial), len(changes), size):
            changes = climb.point.coefficients
            if climb.point.decrement < _NEAR_GAIN:
                break
        return self._log_sigma + np.clip(changes, -_LONGEST_CHANGE, _LONGEST_CHANGE)

    def _reach(self, top: float, step: Float[np.ndarray, " m"]) -> float:
        """The steps to where the density has fallen as far as a standard normal's at `REACH`."""
        deviates = [0.0]
        for distance in _PROBES:
            fall = np.nan_to_num(top - self.at(distance * step).value, nan=np.inf)
            deviates.append(max(np.sqrt(2 * max(fall, 0)), deviates[-1]))
            if deviates[-1] >= REACH:
                break
        return float(np.interp(REACH, deviates, [0, *_PROBES][: len(deviates)]))

    def _skew(self) -> Skew:
        top, _, information = self.at(0 * self._log_sigma)
        errors = np.fmax(np.diagonal(information), 1) ** -0.5
        below, above = (
            errors * [self._reach(float(top), step) for step in np.diag(side * errors)]
            for side in (-1, 1)
        )
        return Skew.reaching(self._log_sigma, below, above)

    def curves(self) -> Curves:
        """The coordinates of the penalised coefficients and their σ."""
        scale, best = np.sqrt(self._precision), self._mode[self._columns]
        information = self._local.information * scale * scale[:, None]
        pull = information @ best + self._precision * best
        return Curves(information, pull, self._regression, self._skew())

    def whitening(self) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
        """The mean and a root of the covariance of all the coefficients, in those coordinates."""
        centre = self._mode - self._regression @ self._mode[self._columns]
        centre[self._columns], root = 0, np.eye(len(centre))
        root[np.ix_(self._others, self._others)] = self._residual_root
        return centre, root
