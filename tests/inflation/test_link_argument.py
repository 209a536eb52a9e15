"""`link=`, and the name of each part's link."""

import pytest

from zijax import InputError
from zijax.families import BetaBinomial, Binomial, Family, PowerSeries
from zijax.inflation import Composed, Hurdle, Mixture
from zijax.models import (
    AtValues,
    BivariatePoisson,
    Independent,
    Interval,
    Multinomial,
    Patterns,
    Threshold,
)
from zijax.models.resolve import make_model, with_links

PAIR = Independent(["poisson", "binomial"])


def links_of(family, inflation):
    model = make_model(family, inflation)
    return " ".join(str(model.link_name(part)) for part in model.parts)


@pytest.mark.parametrize(
    ("family", "inflation", "expected"),
    [
        ("negbin", "mixture", "log logit log"),
        ("poisson", "multiplicative", "log logit"),
        ("poisson", "additive", "log logit"),
        ("poisson", "tau", "log logit identity identity"),
        ("poisson", "probit", "log probit"),
        ("poisson", "power", "log None"),
        ("poisson", "zip_tau", "log None"),
        ("poisson", "salter_townshend", "log None"),
        ("poisson", Composed("loglog", Mixture(link="probit")), "log loglog probit"),
        (BetaBinomial(link="cloglog"), Hurdle(link="loglog"), "cloglog loglog log"),
        ("binomial", AtValues([0, "trials"]), "logit logit logit"),
        ("normal", Threshold(0, inflation="hurdle"), "identity logit log"),
        ("gamma", Interval(1, 2), "log logit log"),
        ("tweedie", "none", "log log logit"),
        (PowerSeries(abs, natural=True), "none", "None"),
        (PAIR, "hurdle", "log logit logit logit"),
        (PAIR, Patterns(order=2), "log logit logit logit logit"),
        (Multinomial(3), "none", "logit logit"),
        (BivariatePoisson(), "none", "log log log"),
    ],
)
def test_each_part_names_its_link(family, inflation, expected):
    assert links_of(family, inflation) == expected


def test_a_users_family_has_no_known_link():
    class Own(Family):
        log_kernel = mean = variance = abs

    assert links_of(Own(), "hurdle") == "None logit"


@pytest.mark.parametrize(
    ("family", "inflation", "link", "expected"),
    [
        ("poisson", "mixture", "probit", "log probit"),
        ("binomial", "multiplicative", "cloglog", "cloglog logit"),
        ("binomial", "hurdle", {"zero": "loglog"}, "logit loglog"),
        ("binomial", "hurdle", {"zero": "loglog", "base": "probit"}, "probit loglog"),
        ("poisson", Mixture(link="probit"), {"base": "log", "zero": "probit"}, "log probit"),
        ("normal", Threshold(0, inflation="hurdle"), "probit", "identity probit log"),
        ("poisson", Composed("multiplicative", "mixture"), "probit", "log logit probit"),
        ("poisson", Composed("hurdle", "mixture"), {"zero": "probit"}, "log probit logit"),
        (PAIR, "hurdle", {"base:1": "probit", "zero": "loglog"}, "log probit loglog loglog"),
    ],
)
def test_links_reach_their_parts(family, inflation, link, expected):
    before = links_of(family, inflation)
    assert links_of(*with_links(family, inflation, link)) == expected
    assert links_of(family, inflation) == before


@pytest.mark.parametrize("link", [None, {}, "logit", {"base": "log"}])
def test_the_default_links_leave_the_arguments_alone(link):
    assert with_links("poisson", "mixture", link) == ("poisson", "mixture")


@pytest.mark.parametrize(
    ("family", "inflation", "link", "words"),
    [
        ("binomial", "mixture", "probit", "a link for each of base and zero"),
        ("poisson", "multiplicative", "probit", "always has the log link"),
        ("poisson", "multiplicative", {"zero": "probit"}, "always has the logit link"),
        ("poisson", "power", {"zero": None}, "has no link to choose"),
        ("poisson", "mixture", "cauchit", "Unknown link='cauchit'"),
        ("poisson", "mixture", {"zero": 1}, "Unknown link=1"),
        ("poisson", "mixture", {"zeros": "probit"}, "no part of this model"),
        ("poisson", "mixture", ["probit"], "takes a name, or names by part"),
        ("poisson", Hurdle(link="probit"), "loglog", "its instance has the probit"),
        ("poisson", AtValues([0, 1], inflation="hurdle"), {"zero": "probit"}, "of one value"),
        (PAIR, "hurdle", {"zero:0": "probit"}, "share one type"),
    ],
)
def test_a_link_that_cannot_apply_is_refused(family, inflation, link, words):
    with pytest.raises(InputError, match=words):
        with_links(family, inflation, link)


@pytest.mark.parametrize("kind", [Binomial, BetaBinomial, Mixture, Hurdle])
def test_a_constructor_checks_its_link_and_shows_it(kind):
    with pytest.raises(InputError, match="Did you mean 'probit'"):
        kind(link="probbit")
    assert kind(link="probit").name == f"{kind().name}(probit)"


def test_several_values_keep_the_logit():
    with pytest.raises(InputError, match="by the logit"):
        AtValues([0, 1], inflation=Mixture(link="probit"))
