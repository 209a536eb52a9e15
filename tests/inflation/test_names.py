"""What an unknown name is told."""

import pytest

import zijax as zj
from zijax.errors import suggest
from zijax.models.resolve import make_model


def message(family="poisson", inflation="multiplicative"):
    with pytest.raises(zj.InputError) as caught:
        make_model(family, inflation)
    return str(caught.value)


@pytest.mark.parametrize(
    ("names", "family", "inflation"),
    [
        ("nbinom2 negative_binomial negbinomial NBI NB2 negbin2 nbinomial", "negbin", "none"),
        ("nbinom1 NBII", "negbin1", "none"),
        ("gaussian uninormal", "normal", "none"),
        ("zip ZIP zero_inflated_poisson ZeroInflatedPoisson zipoissonff", "poisson", "mixture"),
        ("zinb ZINBI zinegbinomial ZeroInflatedNegativeBinomialP", "negbin", "mixture"),
        ("zero_inflated_beta_binomial ZIBB", "betabinomial", "mixture"),
        ("ZAP hurdle_poisson zapoisson hurdle_poison", "poisson", "hurdle"),
        ("ziGamma ZAGA hurdle_gamma", "gamma", "hurdle"),
        ("truncated_nbinom2 posnegbinomial TruncatedLFNegativeBinomialP", "negbin", "truncated"),
    ],
)
def test_a_peers_name_leads_to_the_same_model(names, family, inflation):
    for name in names.split():
        for argument in ("family", "inflation"):
            assert f'family="{family}", inflation="{inflation}" here' in message(**{argument: name})


def test_a_link_or_a_misplaced_type_is_explained():
    assert 'logit link is inflation="mixture"' in message(inflation="logit")
    assert 'It is inflation="mixture"' in message(inflation="zeroinfl")
    assert 'It is inflation="hurdle"' in message(family="hurdle")
    assert 'Threshold(0, inflation="truncated")' in message("posnormal")
    assert "Did you mean 'none'" in message(inflation="no")
    assert 'pass "none"' in message(inflation=None)


@pytest.mark.parametrize(
    "name", ["hyperpoisson", "gpoisson", "invgamma", "negbin3", "logitnormal", "ZIPIG", "ZINBF", ""]
)
def test_another_model_is_never_offered(name):
    assert message(name).startswith(f"Unknown family {name!r}. Choose from 'poisson', 'negbin'")


@pytest.mark.parametrize(
    ("name", "meant"),
    [("Poisson", "poisson"), ("neg_bin", "negbin"), ("negbni1", "negbin1"), ("gama", "gamma")],
)
def test_a_slip_is_corrected(name, meant):
    assert message(name).endswith(f"Did you mean {meant!r}?")


def test_a_suggestion_must_be_near():
    assert suggest("ns", ["np", "bs"]) == "Choose from 'np', 'bs'."
    assert suggest("log", ["lag", "exp"]) == "Choose from 'lag', 'exp'."
    assert suggest("gg", ["x", "g"]) == "Did you mean 'g'?"
    assert suggest("kids5", ["base:ment", "base:kid5"]) == "Did you mean 'base:kid5'?"


def test_very_long_or_very_many_names():
    assert len(suggest("ab" * 10**6, ["ba" * 10**6])) < 200
    assert len(message("ab" * 10**5)) < 400
    assert (
        suggest("gen_12345", (f"gene_{i}" for i in range(10**12))) == "Did you mean 'gene_12345'?"
    )
