"""The one rule by which a mapping reaches a model's parts."""

import pytest

from zijax.engine.arguments import by_part, ridge_weights

COMPOSED, SEVERAL = ("base", "zero", "zero:2"), ("base", "zero:0", "zero:5")


@pytest.mark.parametrize(
    ("parts", "given", "wanted"),
    [
        (COMPOSED, {"zero": 1}, {"zero": 1}),
        (COMPOSED, {"zero:2": 2, "base": None}, {"zero:2": 2}),
        (SEVERAL, {"zero": 1}, {"zero:0": 1, "zero:5": 1}),
        (SEVERAL, {"zero:5": 2, "zero": 1}, {"zero:0": 1, "zero:5": 2}),
        (SEVERAL, {"zero": 1, "zero:0": None}, {"zero:5": 1}),
        (("base", "zero", "tau1", "tau2"), {"tau": 1}, {"tau1": 1, "tau2": 1}),
    ],
)
def test_a_key_is_a_part_or_else_a_role(parts, given, wanted):
    assert by_part(given, parts, "offset=") == wanted
    assert ridge_weights(given, parts) == dict.fromkeys(parts, 0) | wanted
