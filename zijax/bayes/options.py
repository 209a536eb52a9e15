"""The checked options of a sampler."""

from numbers import Real
from typing import Any

import numpy as np

from zijax.bayes.chains import Plan
from zijax.bayes.nuts import DEEPEST_TREE
from zijax.errors import InputError
from zijax.models.arguments import whole_number

_LEAST = {"chains": 1, "draws": 4, "warmup": 0, "max_tree_depth": 1, "svi_steps": 1}


def generator(seed: Any) -> np.random.Generator:
    """The random numbers for a seed; fresh ones for None."""
    if seed is not None and not isinstance(seed, np.random.Generator):
        seed = whole_number(seed, 0, "seed=")
    return np.random.default_rng(seed)


def make_plan(*, target_accept: Any, progress: bool, seed: Any, **given: Any) -> Plan:
    """Check how much to sample."""
    counts = {name: whole_number(given[name], least, f"{name}=") for name, least in _LEAST.items()}
    if counts["max_tree_depth"] > DEEPEST_TREE:
        raise InputError(f"max_tree_depth= is at most {DEEPEST_TREE}.")
    if target_accept is not None:
        if not (isinstance(target_accept, Real) and 0 < float(target_accept) < 1):
            raise InputError(f"target_accept= must be between 0 and 1, not {target_accept!r}.")
        target_accept = float(target_accept)
    return Plan(**counts, target_accept=target_accept, progress=progress, random=generator(seed))
