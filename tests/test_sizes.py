"""An argument that would fill the memory, or that is in the wrong place, is refused at once."""

import numpy as np
import pytest

import zijax as zj
from tests.bayes.samples import catches, mixture
from tests.inference.samples import chemists, chemists_fit
from zijax.frames import limits
from zijax.studies import bootstrap, correct_bias


def study(**options):
    options = {"params": {"base": [0]}, "inflation": "none", "sizes": 30} | options
    return zj.studies.study("~ 1", **options)


def sample(**options):
    return zj.fit_bayes("y ~ x", catches(), **options)


CALLS = {
    "nsim": lambda n: chemists_fit().simulate(n),
    "counts": lambda n: chemists_fit().predict(which="prob", counts=range(n)),
    "bootstrap": lambda n: bootstrap(chemists_fit(), replicates=n),
    "correction": lambda n: correct_bias(chemists_fit(), method="bootstrap", replicates=n),
    "bins": lambda n: zj.plots.zero_probability(chemists_fit(), bins=n),
    "replicates": lambda n: study(replicates=n),
    "numbers": lambda n: study(replicates=range(5, n)),
    "sizes": lambda n: study(sizes=range(1, n)),
    "chains": lambda n: sample(chains=n),
    "draws": lambda n: sample(draws=n),
    "warmup": lambda n: sample(warmup=n),
    "svi_steps": lambda n: sample(method="svi", svi_steps=n),
    "posterior nsim": lambda n: mixture().simulate(n),
    "posterior check": lambda n: mixture().check(nsim=n),
    "posterior counts": lambda n: mixture().predict(which="prob", counts=range(n)),
}


@pytest.mark.parametrize("size", [10**9, 10**400], ids=["vast", "beyond floats"])
@pytest.mark.parametrize("name", CALLS)
def test_a_vast_argument_is_refused(name, size):
    with pytest.raises(zj.InputError, match="over the limit"):
        CALLS[name](size)


@pytest.mark.parametrize(
    "call",
    [
        lambda: chemists_fit().simulate(10**7),
        lambda: mixture().simulate(10**7),
        lambda: mixture().predict({"x": [0]}, "prob", counts=range(10**6)),
        lambda: sample(chains=1000, draws=10**6),
        lambda: study(sizes=10**9),
        lambda: study(sizes=range(1, 1000), replicates=10**6),
        lambda: zj.fit_many(np.broadcast_to(1.0, (10**9, 30)), np.ones((30, 1))),
    ],
)
def test_a_vast_product_of_arguments_is_refused(call):
    with pytest.raises(zj.InputError, match="over the limit of 500,000,000 numbers"):
        call()


@pytest.mark.parametrize("name", ["nsim", "bootstrap", "replicates", "draws", "posterior nsim"])
def test_less_is_allowed_in_less_memory(name, monkeypatch):
    chemists_fit(), mixture()
    monkeypatch.setattr(limits, "physical_memory", lambda: 10**7)
    with pytest.raises(zj.InputError, match="50% of this process's memory"):
        CALLS[name](10**5)


def test_the_pure_layers_refuse_vast_sizes_too():
    with pytest.raises(zj.InputError, match="over the limit"):
        zj.models.Multinomial(10**9)
    with pytest.raises(zj.InputError, match="over the limit"):
        zj.nn.fit_minibatch(np.ones(3), np.ones((3, 1)), key=None, steps=10**9)


@pytest.mark.parametrize("result", [chemists_fit, mixture])
def test_a_quantity_and_rows_that_change_places_are_named(result):
    with pytest.raises(zj.InputError, match="write which='prob_zero'"):
        result().predict("prob_zero")
    with pytest.raises(zj.InputError, match="New rows go first"):
        result().predict(which=chemists())
