"""The choice of Poisson pseudo-likelihood, which models a mean and no distribution."""

import equinox as eqx


class PseudoPoisson(eqx.Module):
    """Poisson pseudo-likelihood, `family="pseudopoisson"`, for any response that is not negative.

        E[Y] = μ        Σ x (y − μ) = 0

    Its one part, `base`, is log μ. The estimates are those of a Poisson regression, and hold
    whatever the distribution is. Their standard errors are the sandwich's. It takes only
    `inflation="none"`, and refuses whatever needs a likelihood or a distribution, such as AIC,
    likelihood-ratio tests, simulation and group terms.

    Examples:
        >>> import zijax as zj
        >>> data = {"y": [0, 0.5, 2.5, 0, 4.5, 7.5], "x": [0, 0, 0, 1, 1, 1]}
        >>> fit = zj.fit("y ~ x", data, family=zj.families.PseudoPoisson(), inflation="none")
        >>> fit.predict({"x": [0, 1]}).round(2).tolist(), fit.bse.round(2).tolist()
        ([1.0, 4.0], [0.62, 0.77])
    """

    @property
    def name(self) -> str:
        """The name shown in summaries."""
        return "pseudopoisson"
