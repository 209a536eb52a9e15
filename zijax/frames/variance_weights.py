"""`variance_weights=`, as an offset of the dispersion."""

from zijax import families
from zijax.errors import InputError
from zijax.families.base import Distribution
from zijax.models.continuous.threshold import Censored
from zijax.models.limited import unlimited

# What log w adds to the predictor, as a multiple. A class comes before any that it extends.
_SLOPES = {
    families.Tweedie: -1.0,  # log φ
    families.InverseGaussian: -1.0,
    families.GeneralizedPoisson: -1.0,
    families.COMPoisson: -1.0,  # −log ν
    families.DoublePoisson: -1.0,
    families.NegativeBinomial1: -1.0,  # log α
    families.Normal: -0.5,  # log σ
    families.LogNormal: -0.5,
    families.Gamma: 1.0,  # The log of a shape or a precision.
    families.NegativeBinomial: 1.0,
    families.BetaBinomial: 1.0,
    families.Beta: 1.0,
}


def dispersion_slope(model: Distribution) -> float:
    """The multiple of log w that divides a row's dispersion by its variance weight w."""
    family = getattr(unlimited(model), "family", None)
    family = family.density if isinstance(family, Censored) else family
    if not any(part.startswith("dispersion") for part in model.parts):
        raise InputError(
            f"variance_weights= divides a dispersion, and the model ({model.name}) has none. For a "
            "count over a time or size, give that as exposure=. weights= repeats rows."
        )
    for kind, slope in _SLOPES.items():
        if isinstance(family, kind):
            return slope
    raise InputError(
        f"variance_weights= does not know the dispersion of this model ({model.name}). Give it an "
        'offset yourself, as in offset={"dispersion": -np.log(w)}.'
    )
