"""The little of a model that the data layer uses, and a frame to try it on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from zijax.families.base import Distribution


@dataclass(frozen=True)
class StandIn:
    parts: tuple = ("base", "zero")
    needs_trials: bool = False
    event_shape: tuple = ()
    name: str = "stand-in"
    discrete: bool = True

    support_rules = Distribution.__dict__["support_rules"]
    has_log_link = Distribution.__dict__["has_log_link"]


COUNTS = StandIn()
PLAIN = StandIn(("base",))
BINOMIAL = StandIn(needs_trials=True)
WIDE = StandIn(("base", "zero", "zero:5", "dispersion", "tau1", "tau2"))
PAIR = StandIn(("base:0", "base:1", "zero"), event_shape=(2,))


def sample_frame(rows=60):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.poisson(2, rows),
            "x": rng.normal(size=rows),
            "z": rng.normal(size=rows),
            "t": rng.uniform(0.5, 3, rows),
            "k": rng.integers(1, 4, rows),
            "g": rng.choice(["b", "c", "a"], rows),
            "h": rng.choice(["u", "v"], rows),
            "flag": rng.random(rows) < 0.5,
        }
    )


def assert_same(one, other):
    assert one.terms == other.terms
    np.testing.assert_array_equal(one.y, other.y)
    for name in ("designs", "offsets"):
        ours, theirs = getattr(one, name), getattr(other, name)
        assert ours.keys() == theirs.keys()
        for part in ours:
            np.testing.assert_allclose(ours[part], theirs[part], atol=1e-12, strict=True)
