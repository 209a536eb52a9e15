"""Each of the solver's safeguards has a problem that is solved with it, and not without it."""

from functools import partial

import numpy as np
import pytest

from tests.engine import safeguard_problems as problems
from tests.engine.safeguards import SEARCH_SWITCHES, SWITCHES, switched_off

# A safeguard, its problem, and what goes wrong without it: a field of the answer, or else the
# least factor by which the passes grow.
ROWS = [
    ("equilibration", problems.unseen_level_of_large_counts, "status"),
    ("equilibration floor", partial(problems.no_zeros, "multiplicative", 1e7), "status"),
    ("absolute eigenvalues", partial(problems.mixture_from, -8.0), 2),
    ("eigenvalue floor", partial(problems.torture, 10069), "status"),
    ("damping", partial(problems.tau_with_a_constant_base, 1), "status"),
    ("no damping deep in a tail", partial(problems.torture, 10102), 1.4),
    ("stretching by 3", partial(problems.no_zeros, "hurdle", 50), 1.2),
    ("stretching by 6", partial(problems.no_zeros, "hurdle", 50), 1.1),
    ("stretching only on a tail", partial(problems.tau_with_a_constant_base, 1), "status"),
    ("saddle push", problems.two_ends, 2),
    ("trust radius", partial(problems.large_means, 1e4, 200), 1.5),
    ("short first radius", problems.overdispersed, 1.5),
    ("radius growth", problems.separation, "llf"),
    ("radius cut", partial(problems.large_means, 1e4, 200), 1.5),
    ("radius floor", partial(problems.large_means, 1e4, 200), 1.2),
    ("backtracking", partial(problems.large_means, 1e4, 200), "llf"),
    ("noise allowance", problems.gain_below_rounding, "status"),
    ("finite derivatives", problems.clipped_root, "llf"),
    ("giving up a line search", problems.tail_to_a_cliff, 2),
    ("stalling with no gain left", problems.tail_to_a_cliff, "status"),
    ("recession by sliding", partial(problems.level_of_zeros, in_base=True), "status"),
    ("recession by a steady step", partial(problems.torture, 11645), "status"),
    ("recession by distance", partial(problems.torture, 11292), "status"),
    ("several quiet steps", partial(problems.mixture_from, -30.0, base_error=1e-7), "llf"),
    ("a growing decrement is not quiet", partial(problems.mixture_from, -32.0), "llf"),
    ("a saddle is not quiet", partial(problems.mixture_from, -38.0, weight=1e5), "llf"),
    ("ridge condition", problems.sum_of_two_rates, "status"),
    ("curvature above rounding", problems.tail_into_rounding, "status"),
    ("rest in a null direction", problems.tail_into_rounding, "status"),
    ("settled decrement follows the noise", partial(problems.line_with_error, 1e-4), "bse"),
    ("cap on the coefficient scale", partial(problems.no_zeros, "multiplicative", 1e7), "status"),
    ("column sizes", partial(problems.level_of_zeros, own=1e-20), "status"),
    ("patience for an unnamed runaway", partial(problems.level_of_zeros, 1e5), "bse"),
    ("plateaus", partial(problems.large_means, 1e5, 40), "status"),
    ("least curvature", partial(problems.large_means, 1e3, 20), "status"),
    ("strides", partial(problems.large_means, 1e4, 200), "llf"),
    ("units", partial(problems.line_with_error, 1.0, unit=1e8), "status"),
    ("scaling up small weights", partial(problems.level_of_zeros, 1e-9, 1e-9), "bse"),
    ("idle curvature", problems.aliased_column, "status"),
    ("creeping", problems.curved_way_to_infinity, "status"),
    ("still rising", problems.curved_way_to_infinity, "still_rising"),
    ("final step", problems.plain_hurdle, "params"),
    ("giving up a beaten start", problems.from_several_starts, 1.15),
]


def faults(answer, known):
    """The fields of an answer that are wrong."""
    right = {name: getattr(known, name) for name in answer._fields if name != "passes"}
    return {
        name
        for name, value in right.items()
        if value is not None and value != getattr(answer, name)
    }


@pytest.mark.parametrize(("safeguard", "problem", "loss"), ROWS, ids=[row[0] for row in ROWS])
def test_a_safeguard_is_needed(safeguard, problem, loss):
    known = problem()
    guarded = known.fit()
    assert not faults(guarded, known), guarded
    with switched_off(safeguard):
        unguarded = known.fit()
    if isinstance(loss, str):
        assert loss in faults(unguarded, known), unguarded
    else:
        assert unguarded.passes > loss * guarded.passes


def test_large_weights_need_scaling_down():
    """Unscaled, a climb wanders in rounding, and reaches the right status only by chance."""
    known = [problems.poisson_limit(weight) for weight in np.geomspace(1e11, 1e15, 17)]
    assert not any(faults(each.fit(), each) for each in known[::4])
    with switched_off("scaling down large weights"):
        assert any("status" in faults(each.fit(), each) for each in reversed(known))


def test_every_switch_has_a_row():
    # The first saves passes only in climbs too long for a test. The second has no known problem.
    unproven = ["giving up a trailing start", "ties keep the earlier fit"]
    switches = [*SWITCHES, *SEARCH_SWITCHES]
    switches.remove("scaling down large weights")  # It has a test of its own.
    assert [row[0] for row in ROWS] + unproven == switches
