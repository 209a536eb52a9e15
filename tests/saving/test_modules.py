"""Families and types are rebuilt by their constructors, and users' code only from `objects`."""

import dataclasses
import inspect

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import zijax as zj
from tests import cases
from tests.extension_cases import CASE_NAMED, EXTENSION_CASES
from tests.saving.files import through_file
from zijax.families import COMPoisson, PowerSeries
from zijax.inflation import Basis, Composed, Custom, Inflation
from zijax.models import AtValues, Heaping, Independent, Patterns, Smooth
from zijax.models.resolve import make_model
from zijax.saving.modules import decode_module, encode_module, probe_model, require_same_model
from zijax.saving.objects import has_user_code


class Tilted(Inflation):
    slope: jnp.ndarray
    shape: object = eqx.field(static=True)

    def __init__(self, size):
        self.slope, self.shape = jnp.log(jnp.array([size])), jnp.tanh

    def log_odds(self, mass, at, log_mean):
        return at["zero"] + self.slope[0] * self.shape(log_mean)


def omega(gamma, base):
    return gamma


PUBLIC = [
    kind
    for package in (zj.families, zj.inflation, zj.models)
    for kind in (getattr(package, name) for name in package.__all__)
    if issubclass(kind, eqx.Module) and not inspect.isabstract(kind)
]
MODULES = [
    *(each for each, _ in (*cases.FAMILIES.values(), *cases.TYPES.values())),
    *(each for case in EXTENSION_CASES for each in (case.family, case.inflation)),
    *(kind() for kind in PUBLIC if not dataclasses.fields(kind)),
    zj.families.DoublePoisson(max_count=500),
    zj.families.BetaBinomial(link="cloglog"),
    zj.families.Binomial(),
    zj.inflation.Mixture(link="probit"),
    zj.inflation.Hurdle(link="loglog"),
    zj.inflation.Learned(4, (-5, 2)),
    Independent([COMPoisson(max_count=300), PowerSeries(jnp.log1p, statistic=abs, natural=True)]),
    Heaping([4, 6], up_to=23, zero=False, inflation="hurdle"),
    AtValues({"none": 0, "class": [7, "trials"]}),
    Patterns(terms=[0, (1, 2)]),
    Smooth(0, 1, basis=jnp.sin, nodes=40),
    Smooth(0, 1, basis={"zero": jnp.sin, "b": lambda y: y}),
    zj.models.Interval(2, np.inf, inflation=Composed(Tilted(2.0), Tilted(3.0), Custom(omega))),
]


@pytest.mark.parametrize("module", MODULES, ids=lambda each: type(each).__name__)
def test_a_module_comes_back(module):
    record = through_file(encode_module(module, named := {}))
    assert eqx.tree_equal(decode_module(record, named), module)
    assert has_user_code(record) == bool(named) and "zijax" not in str(record)


def test_every_public_class_is_covered():
    assert all(f"'{kind.__name__}'" in str(encode_module(MODULES)) for kind in PUBLIC)


def test_a_constructor_checks_the_file_and_no_other_name_is_looked_up():
    with pytest.raises(zj.InputError, match="at least 2"):
        decode_module({"class": "Multinomial", "arguments": {"categories": 1}}, None)
    with pytest.raises(zj.InputError, match="which this zijax lacks"):
        decode_module({"class": "pathlib.Path", "arguments": {}}, None)


def test_one_error_lists_the_keys():
    def namesake(gamma, base):
        return -gamma

    namesake.__name__ = "omega"
    stages = Custom(omega), Custom(namesake), Custom(omega), Basis([lambda p: p, lambda p: -p])
    with pytest.raises(zj.InputError) as error:
        decode_module(encode_module(Composed(*stages)), {"omega": omega})
    keys = "'omega#2': ..., 'Basis.functions[0]': ..., 'Basis.functions[1]': ..."
    assert f"objects={{'omega': omega, {keys}}}. Missing: 'omega#2'," in str(error.value)


def test_a_ready_instance_must_be_the_one_saved():
    record, ready = through_file(encode_module(Tilted(2.0))), Tilted(2.0)
    assert decode_module(record, {"Tilted": ready}) is ready
    for wrong, problem in (Tilted(3.0), "'slope'"), (Custom, "fields"), (omega, "fields"):
        with pytest.raises(zj.InputError, match=problem):
            decode_module(record, {"Tilted": wrong, "tanh": jnp.tanh})


def test_the_probe_is_the_density_and_tells_functions_apart():
    # With ω = 0 the model is the Poisson.
    probe = probe_model(make_model("poisson", Custom(lambda gamma, base: 0 * gamma)))
    mean = np.exp([0.4, -1.1, 1.3, -0.3, 0.9, 2.1, -2.2, 0.1])
    expected = [*stats.poisson.logpmf([0, 1, 0, 2, 3, 12, 0, 5], mean), *mean]
    np.testing.assert_allclose(probe, expected, rtol=1e-10)
    require_same_model(probe, make_model("poisson", "none"))
    with pytest.raises(zj.InputError, match="other probabilities"):
        require_same_model(probe, make_model("poisson", Custom(lambda gamma, base: gamma / 1000)))


@pytest.mark.parametrize("name", ["multinomial", "gamma-hurdle"])
def test_the_probe_is_in_the_support_of_other_models(name):
    assert np.isfinite(probe_model(CASE_NAMED[name].model)).all()
