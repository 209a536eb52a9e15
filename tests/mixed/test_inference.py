"""Tests, intervals, effects and residuals after a mixed fit."""

import inspect

import pytest

import zijax as zj
from tests.mixed.shared_fits import intercepts, plain
from zijax import inference, plots

OTHER_ARGUMENTS = {
    "linear_contrast": lambda: ["x"],
    "lr_test": lambda: [plain()],
    "prediction_contrast": lambda: [{"x": 1}],
    "score_test": lambda: ["x"],
    "vuong_test": lambda: [plain()],
    "wald_test": lambda: ["x"],
}
# A name belongs here only once another test has checked its answer for a mixed fit.
ALLOW_FOR_GROUPS = {"inference.compare", "inference.rank", "plots.types", "plots.tau_region"}
FUNCTIONS = {
    f"{module.__name__.removeprefix('zijax.')}.{name}": getattr(module, name)
    for module in (inference, plots)
    for name in module.__all__
    if inspect.isfunction(getattr(module, name))
}


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - ALLOW_FOR_GROUPS))
def test_a_function_refuses_a_mixed_fit_unless_it_allows_for_groups(name):
    others = OTHER_ARGUMENTS.get(name.partition(".")[2], list)()
    with pytest.raises(zj.InputError, match="takes the rows as independent"):
        FUNCTIONS[name](intercepts(), *others)
