"""The checked options of a sampler."""

from numbers import Real
from typing import Any

from zijax.bayes.chains import SamplingPlan
from zijax.bayes.nuts import DEEPEST_TREE
from zijax.errors import InputError
from zijax.frames.limits import MAX_COUNT, check_size, checked_count
from zijax.results.seeds import generator

_LEAST = {"chains": 1, "draws": 4, "warmup": 0, "max_tree_depth": 1, "svi_steps": 1}

MAX_CHAINS = 10_000
"""Each is a task for a thread at every step. Real use is a few to a few dozen."""

_RECORDED = 8
"""About how many numbers a sampler keeps on each iteration, beside the draw."""

_DRAW_COPIES = 6
"""Draws and their gradients are gathered, joined, mapped to the user's scale and ranked."""


def make_plan(*, target_accept: Any, progress: bool, seed: Any, **given: Any) -> SamplingPlan:
    """Check how much to sample."""
    counts = {
        name: checked_count(
            given[name], least, f"{name}=", MAX_CHAINS if name == "chains" else MAX_COUNT
        )
        for name, least in _LEAST.items()
    }
    if counts["max_tree_depth"] > DEEPEST_TREE:
        raise InputError(f"max_tree_depth= is at most {DEEPEST_TREE}.")
    if target_accept is not None:
        if not (isinstance(target_accept, Real) and 0 < float(target_accept) < 1):
            raise InputError(f"target_accept= must be between 0 and 1, not {target_accept!r}.")
        target_accept = float(target_accept)
    return SamplingPlan(
        **counts, target_accept=target_accept, progress=progress, random=generator(seed)
    )


def check_room(plan: SamplingPlan, method: str, coordinates: int) -> None:
    """Refuse more draws than there is room for. `coordinates` counts the random intercepts too."""
    length = plan.draws + plan.warmup * (method in ("nuts", "gibbs"))
    check_size(
        plan.chains * length * (coordinates + _RECORDED),
        f"The record of {plan.chains:,} chains of {length:,} draws of {coordinates:,} parameters",
        "Lower chains=, draws= or warmup=.",
        copies=_DRAW_COPIES,
    )
