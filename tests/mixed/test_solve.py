"""Group terms in `solve`. Each distinct program is slow to compile, so the tests share a few."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from numpy.testing import assert_allclose

import zijax as zj
from tests.mixed.shared_fits import correlated, sloped_groups
from tests.strict import strict_promotion
from zijax.engine.groups import with_groups
from zijax.engine.mixed.fit import pack_whole
from zijax.engine.mixed.implicit import integrated_kernel
from zijax.engine.mixed.marginal import Request, evaluate_marginal, integrand_at, no_modes
from zijax.engine.mixed.quadrature import rules_for
from zijax.engine.problem import make_problem, own_settings, scale_problem
from zijax.models.resolve import make_model

ROWS, LEVELS = 300, 20
RANDOM = np.random.default_rng(0)
CODES, OTHER = np.arange(ROWS) % LEVELS, RANDOM.integers(6, size=ROWS)
X = np.column_stack([np.ones(ROWS), RANDOM.normal(size=ROWS)])
EFFECTS = RANDOM.normal(size=(LEVELS, 2)) @ [[0.7, 0.2], [0, 0.4]]
Y = RANDOM.poisson(np.exp((X * ([1, 0.3] + EFFECTS[CODES])).sum(axis=1)))
INFLATED = Y * (RANDOM.random(ROWS) < 0.75)
# Less variable than a Poisson, within levels and between them.
EVEN = np.round(np.exp(X @ [1.5, 0.3]))
CONVERGED, BOUNDARY, INVALID = (zj.Status(k).code for k in ("converged", "boundary", "invalid"))


@pytest.mark.parametrize(
    ("groups", "inflation", "quadrature"),
    [
        ([zj.Groups(CODES, LEVELS, {"base": X}), zj.Groups(OTHER, 6)], "none", 1),
        (zj.Groups(CODES, LEVELS, {"base": None, "zero": None}, "all"), "mixture", 3),
    ],
    ids=["crossed", "two parts"],
)
def test_the_written_chain_rule_is_autodiffs_away_from_the_maximum(groups, inflation, quadrature):
    model = make_model("poisson", inflation)
    problem = make_problem(model, INFLATED, {"base": X}, weights=1 + np.cos(np.arange(ROWS)) / 2)
    problem, structure = with_groups(model, problem, groups)
    rules, rule = rules_for(structure, quadrature), jnp.int32(0)
    parameters, units = jnp.array([0.8, 0.1, -0.6, 0.5, 0.9, 0.3]), jnp.ones(structure.size)

    @jax.jit
    @own_settings()
    def both(parameters):
        rows, _ = pack_whole(model, problem, structure, scale_problem(model, problem))
        request = Request(parameters, 0 * parameters, units, rule, jnp.array(False))
        modes, on_device = no_modes(rows, structure, 6), jax.tree.map(jnp.asarray, rules)

        def again(_, found):
            return evaluate_marginal(model, rows, structure, on_device, request, found[1])

        # A second pass leaves the modes exact.
        shapes, _ = jax.eval_shape(again, 0, (None, modes))
        start = jax.tree.map(jnp.zeros_like, shapes), modes
        sums, modes = jax.lax.fori_loop(0, 2, again, start)
        chunk, known = jax.tree.map(lambda leaf: leaf[0], (rows, modes.point))

        def value(parameters):
            integrand, _ = integrand_at(model, chunk, structure, parameters, units)
            return integrated_kernel(integrand, jnp.ones(ROWS, bool), known, rules, rule)

        def score(parameters):
            found = jax.value_and_grad(value)(parameters)
            return found[1], found

        hessian, plain = jax.jacfwd(score, has_aux=True)(parameters)
        return sums.evaluation, (*plain, -hessian)

    written, automatic = both(parameters)
    assert np.abs(written.score).min() > 0.1
    for ours, theirs in zip(written, automatic, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


def test_it_gives_what_fit_does():
    data, fit = sloped_groups(), correlated()
    X, Z = (np.column_stack([np.ones(len(data)), data[name]]) for name in "xz")
    groups = zj.Groups(data["site"], 40, {"zero": None, "base": X}, correlated="all")
    found = zj.solve(data["y"], X, Z, inflation="mixture", groups=groups, quadrature=1)
    assert found.converged
    assert found.nodes == 1
    above = np.triu_indices(3, 1)
    for expected, coefficients, (sd,), (cor,) in (
        (fit.params, found.params, found.sd, found.cor),
        (fit.bse, found.bse, found.sd_bse, found.cor_bse),
    ):
        joined = np.concatenate([coefficients["base"], coefficients["zero"], sd, cor[above]])
        assert_allclose(joined, expected, atol=1e-6)
        assert_allclose(cor, cor.T)
    assert_allclose(np.diagonal(found.cor[0]), 1)
    assert_allclose(found.covariance, fit.cov_params(), atol=1e-6)
    assert_allclose(found.llf, fit.llf, atol=1e-7)
    assert_allclose(found.modes[0].T.ravel(), fit._fitted.groups.effects, atol=1e-6)


def solve_one(y, codes, column, weights):
    groups = zj.Groups(codes, LEVELS + 1, {"base": column})
    return zj.solve(y, X, inflation="none", weights=weights, groups=groups)


def first_row(array, value):
    return np.concatenate([[value], array[1:]]).astype(array.dtype)


ONES = np.ones(ROWS)
CASES = {
    "plain": ((Y, CODES, ONES, ONES), CONVERGED),
    "dropped": ((Y, CODES, ONES, first_row(ONES, 0)), CONVERGED),
    "ignored": ((Y, first_row(CODES, 99), first_row(ONES, np.nan), first_row(ONES, 0)), CONVERGED),
    "no variance": ((EVEN.astype(int), CODES, ONES, ONES), BOUNDARY),
    "above": ((Y, first_row(CODES, LEVELS + 1), ONES, ONES), INVALID),
    "below": ((Y, first_row(CODES, -1), ONES, ONES), INVALID),
    "wrapping": ((Y, first_row(CODES, 2**32), ONES, ONES), INVALID),
    "infinite": ((Y, CODES, first_row(ONES, np.inf), ONES), INVALID),
}


def test_wrong_values_give_a_status_and_vmap_gives_what_a_loop_does():
    arguments, statuses = zip(*CASES.values(), strict=True)
    with strict_promotion():
        each = {name: solve_one(*own) for name, own in zip(CASES, arguments, strict=True)}
        together = jax.vmap(solve_one)(*map(np.stack, zip(*arguments, strict=True)))
    assert tuple(together.status.tolist()) == statuses
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *each.values())
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-8), together, stacked)
    jax.tree.map(assert_allclose, each["ignored"], each["dropped"])
    assert each["plain"].nodes > 1
    assert each["plain"].modes[0][LEVELS] == 0  # That level has no rows.
    edge, invalid = each["no variance"], each["above"]
    assert edge.sd[0] == 0
    assert np.isnan(edge.sd_bse[0])
    assert np.isfinite(edge.bse["base"]).all()
    assert np.isnan(ravel_pytree((invalid.params, invalid.sd, invalid.modes, invalid.llf))[0]).all()


@jax.jit
@functools.partial(jax.grad, has_aux=True)
def blend(inputs, y):
    """Of every output, with weights that bring their derivatives to about the same size."""
    found = zj.solve(
        y,
        inputs["X"],
        inflation="none",
        groups=zj.Groups(CODES, LEVELS, {"base": inputs["slopes"]}),
        quadrature=3,
        **{name: inputs[name] for name in ("weights", "offset", "exposure", "penalty")},
    )
    errors = found.bse, found.sd_bse, found.cor_bse, found.covariance
    outputs = ravel_pytree(
        (found.params, found.sd, found.cor, found.modes, found.llf / 100, errors)
    )
    values = jnp.where(jnp.isnan(outputs[0]), 0, outputs[0])
    total = values @ np.cos(np.arange(len(values)))
    return total, (total, found)


RESPONSES = {
    "inside": (1.0 * Y, lambda found: found.converged),
    "no variance": (EVEN, lambda found: not found.sd[0].any()),
    "correlation of 1": (
        np.round(np.exp(X @ [1.5, 0.3] + EFFECTS[CODES, 0] * (1 + X[:, 1] / 2))),
        lambda found: found.cor[0][0, 1] == 1,
    ),
    "invalid": (-1.0 * Y, lambda found: found.status == INVALID),
}


@pytest.mark.thorough
@pytest.mark.parametrize("case", RESPONSES)
def test_the_gradient_is_that_of_refits(case):
    random, (y, is_that_case) = np.random.default_rng(1), RESPONSES[case]
    inputs = {
        "X": X,
        "slopes": X + np.array([0, 1.0]),
        "weights": first_row(random.uniform(0.5, 1.5, ROWS), 0),
        "offset": np.zeros(ROWS),
        "exposure": ONES,
        "penalty": {"base": np.array([1.0, 2.0])},
    }
    with strict_promotion():
        gradient, (_, solution) = blend(inputs, y)
        assert is_that_case(solution)
        if case == "invalid":
            assert not ravel_pytree(gradient)[0].any()
            return
        for name, own in inputs.items():
            values, rebuild = ravel_pytree(own)
            direction = random.normal(scale=10 if name == "penalty" else 1, size=len(values))
            direction[0] = abs(direction[0])
            # A refit's standard errors are good to about 1e-7, which a curve through many refits
            # averages out. A weight of 0 can only rise.
            steps = np.linspace(*((0, 0.1) if name == "weights" else (-0.02, 0.02)), 41)
            moved = (jax.device_get(rebuild(values + step * direction)) for step in steps)
            refits = [blend(inputs | {name: each}, y)[1][0] for each in moved]
            curve = np.polynomial.Polynomial.fit(steps, refits, 4 if name == "weights" else 7)
            expected = curve.deriv()(0)
            found = ravel_pytree(gradient[name])[0] @ direction
            assert_allclose(found, expected, rtol=1e-4, atol=1e-5, err_msg=name)


def test_the_effects_follow_the_models_parts_and_correlated():
    designs = {"zero": None, "base": X}
    model = make_model("poisson", "mixture")
    groups = [zj.Groups(CODES, LEVELS, designs, each) for each in ("within_parts", "all", "none")]
    _, structure = with_groups(model, make_problem(model, Y, {}), groups)
    assert structure == (
        ("base", "base", "zero") * 3,
        (0, 0, 0, 1, 1, 1, 2, 2, 2),
        (0, 0, 1, 2, 2, 2, 3, 4, 5),
    )


def test_groups_and_their_solution_can_be_exported():
    def through(groups):
        nodes = groups.codes.max()
        sd = (groups.designs["base"][0],)
        return zj.Solution({}, {}, X, X, nodes, nodes, ("base",), sd, nodes=nodes)

    groups = zj.Groups(CODES, LEVELS, {"base": X, "zero": None}, "all")
    stored = jax.export.export(jax.jit(through))(groups).serialize()
    found = jax.export.deserialize(stored).call(groups)
    jax.tree.map(assert_allclose, found, through(groups))


TWO = [zj.Groups(CODES, LEVELS), zj.Groups(OTHER, 6)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"groups": CODES}, "takes zj.Groups"),
        (lambda: {"groups": zj.Groups(CODES[1:], LEVELS)}, "y has 300 rows"),
        (lambda: {"groups": zj.Groups(CODES * 1.0, LEVELS)}, "must be integers"),
        (lambda: {"groups": zj.Groups(CODES, 0)}, "levels must be"),
        (lambda: {"groups": zj.Groups(CODES, 20.0)}, "levels must be"),
        (lambda: {"groups": jax.jit(lambda n: zj.Groups(CODES, n))(20)}, "known under jit"),
        (lambda: {"groups": zj.Groups(CODES, LEVELS, correlated=True)}, "correlated="),
        (lambda: {"groups": zj.Groups(CODES, LEVELS, X)}, "dict by part"),
        (lambda: {"groups": zj.Groups(CODES, LEVELS, {})}, "no effects"),
        (lambda: {"groups": zj.Groups(CODES, LEVELS, {"base": X.T})}, "y has 300 rows"),
        (lambda: {"groups": zj.Groups(CODES, LEVELS, {"dispersion": None})}, "lacks"),
        (lambda: {"groups": TWO, "quadrature": 5}, "one grouping factor"),
        (lambda: {"quadrature": 0}, "quadrature= takes"),
        (lambda: {"groups": TWO, "mesh": Mesh(jax.devices()[:1], "rows")}, "cannot go with"),
        (lambda: {"groups": [zj.Groups(CODES, 2001)] * 2}, "too large.*nested"),
    ],
)
def test_wrong_arguments_are_refused(arguments, message):
    with pytest.raises(zj.InputError, match=message):
        zj.solve(Y, X, **arguments())
