"""What to say of an unknown `family=` or `inflation=`: often it is another package's name.

The names are those of pscl, glmmTMB, statsmodels, brms, gamlss and VGAM, in lower case and with
no punctuation. None is accepted. The error gives the arguments for the same model.
"""

import re
from collections.abc import Collection

from zijax.errors import choose_from, excerpt

_FAMILY_NAMES = {
    "poisson": "po pois p poissonff",
    "negbin": "nb nb2 nbi nbinom nbinom2 nbinomial negbin2 negbinom negbinomial negbinomial2 "
    "negativebinomial negativebinomial2 negativebinomialp gammapoisson poissongamma",
    # gamlss numbers the two negative binomials the other way round: its NBII is NB1.
    "negbin1": "nb1 nbii nbinom1 negbinom1 negativebinomial1",
    "geometric": "geom",
    "binomial": "b bi binom binomialff",
    "betabinomial": "bb betabinom betabinomialff",
    "genpoisson": "genpois genpoisson1 generalizedpoisson generalisedpoisson",
    "compoisson": "cmp compois conwaymaxwellpoisson",
    "doublepoisson": "dpo",
    "tweedie": "compoundpoisson compoundpoissongamma",
    "beta": "be betafamily betareg betaff",
    "gamma": "ga gamma2",
    "invgauss": "ig inversegaussian invgaussian invgaussianff wald",
    "lognormal": "logno lnorm",
    "normal": "no norm gaussian gaussianff uninormal",
}
_FAMILY_OF = {
    name: family for family, names in _FAMILY_NAMES.items() for name in (family, *names.split())
}
# Letters that name a family only after a prefix, as in ZIP.
_ONLY_PREFIXED = ("p", "b")
# These have no zeros of their own, so that adding some gives the hurdle.
_DENSITIES = ("beta", "gamma", "invgauss", "lognormal", "normal")

_PREFIXES = {
    "mixture": "zi zeroinfl zeroinflated",
    "hurdle": "za hurdle zeroaltered zeroadjusted",
    "truncated": "zt pos truncated truncatedlf zerotruncated",
}

_MIXTURE_LINK = 'A zero-inflated model with the logit link is inflation="mixture" here'
_NO_LINK = f'{_MIXTURE_LINK}. Its other links are "probit", "cloglog" and "loglog", by link=.'
_THRESHOLD = 'zijax.models.Threshold(0, inflation="{}")'
_BETA_AT = 'It is family="beta", inflation=zijax.models.AtValues([{}]) here.'
_PSEUDO = (
    'family="pseudopoisson", inflation="none" has the same estimates, with sandwich errors. '
    'For counts, family="negbin1" is a distribution whose variance is in proportion to its mean.'
)
_QUASI = 'There is no such quasi-likelihood. family="{}" has a variance of the same form.'
_GP2 = (
    'No family has its variance, μ(1 + αμ)². family="genpoisson" is the other generalised Poisson, '
    "with variance φμ."
)
_SPECIAL = {
    "logit": f'{_MIXTURE_LINK}, and a logistic hurdle is inflation="hurdle".',
    "cauchit": _NO_LINK,
    "log": _NO_LINK,
    "bernoulli": 'It is family="binomial", inflation="none" here, with one trial in each row.',
    "tobit": f'It is family="normal", inflation={_THRESHOLD.format("none")} here.',
    "multinomial": "It is family=zijax.models.Multinomial(categories) here.",
    **dict.fromkeys(("quasipoisson", "ppml", "fepois"), _PSEUDO),
    "quasibinomial": _QUASI.format("betabinomial"),
    **dict.fromkeys(("beinf", "zoib", "zoibeta", "zerooneinflatedbeta"), _BETA_AT.format("0, 1")),
    **dict.fromkeys(("beoi", "beinf1", "oneinflatedbeta"), _BETA_AT.format("1")),
    **dict.fromkeys(("bezi", "beinf0"), 'It is family="beta", inflation="hurdle" here.'),
    "gpo": _GP2,
    "genpoisson2": _GP2,
    "hurdlecountmodel": "Its zero part is a second count regression. "
    'inflation="hurdle" has the same count part, and a logistic zero part.',
}

# Where the model depends on an argument that the name does not show.
_CAVEATS = {
    "negativebinomialp": 'That is for p=2. For p=1 it is family="negbin1".',
    "generalizedpoisson": "That is for p=1; no family has p=2.",
    **dict.fromkeys(("lognormal", "logno"), "Its base predictor is log E[Y], and not E[log Y]."),
}

# One slip in a shorter name too often spells another model, as ZINBI and ZINBF do.
_SHORTEST_MISSPELT = 7


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _arguments(prefix: str, inflation: str, name: str) -> str:
    """The advice for a family's name after a prefix that stands for a type."""
    family = _FAMILY_OF[name]
    if inflation == "mixture" and family in _DENSITIES:
        inflation = "hurdle"
    if inflation == "truncated" and family == "normal":
        return f'It is family="normal", inflation={_THRESHOLD.format("truncated")} here.'
    sentences = [f'It is family="{family}", inflation="{inflation}" here.', _CAVEATS.get(name)]
    if prefix == "truncated":
        sentences.append('With a ziformula in glmmTMB, it is inflation="hurdle".')
    if not prefix:
        extra = "hurdle" if family in _DENSITIES else "mixture"
        sentences.append(f'For its zero-inflated form, use inflation="{extra}".')
    return " ".join(filter(None, sentences))


def _peers_advice() -> dict[str, str]:
    advice = {k: _arguments("", "none", k) for k in _FAMILY_OF if k not in _ONLY_PREFIXED}
    for inflation, prefixes in _PREFIXES.items():
        for prefix in prefixes.split():
            advice[prefix] = f'It is inflation="{inflation}" here.'
            for name in _FAMILY_OF:
                # VGAM's "ff" marks another order of the same parameters.
                advice[prefix + name] = advice[f"{prefix}{name}ff"] = _arguments(
                    prefix, inflation, name
                )
    misplaced = ("multiplicative", "mixture", "additive")
    return advice | {name: f'It is inflation="{name}" here.' for name in misplaced} | _SPECIAL


def _is_slip(typed: str, name: str) -> bool:
    """Whether one letter is missing, added or wrong, or two are swapped.

    A first letter or a digit is no slip: they tell `nbinomial` from `binomial`, and NB1 from NB2.
    """
    if typed[:1] != name[:1] or re.sub(r"\D", "", typed) != re.sub(r"\D", "", name):
        return False
    first = next((i for i, (a, b) in enumerate(zip(typed, name, strict=False)) if a != b), None)
    if first is None:
        return abs(len(typed) - len(name)) == 1
    a, b = typed[first:], name[first:]
    return a[1:] in (b, b[1:]) or a == b[1:] or a[1::-1] + a[2:] == b


def advice_on(choice: str, known: Collection[str]) -> str:
    """What to write in place of a name that is not one of the `known` ones of its argument."""
    typed = _plain(choice)
    own = {_plain(name): f"Did you mean {excerpt(name)}?" for name in known}
    every = _peers_advice() | own
    if "none" in known:
        every["no"] = own["none"]  # As a family, it is gamlss's normal.
    if typed in every:
        return every[typed]
    peers = [name for name in every if len(name) >= _SHORTEST_MISSPELT]
    for names in (own, peers):
        near = {
            every[name]: name for name in names if name[:1] == typed[:1] and _is_slip(typed, name)
        }
        if len(near) == 1:
            advice, name = near.popitem()
            return (
                advice
                if name in own
                else f"If you mean {excerpt(name)}: {advice[0].lower()}{advice[1:]}"
            )
    return choose_from(known)
