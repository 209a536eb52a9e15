"""A model: the distribution that the engine fits, with what a fitted one can report."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from zijax.errors import InputError
from zijax.families.base import Distribution, Predictors, summed_information
from zijax.numerics.elementary import Values


def with_a_trial(at: Predictors) -> Predictors:
    """A row with no trials is zero for certain. One stands in, so that its terms are finite."""
    if "trials" not in at:
        return at
    return {**at, "trials": jnp.where(at["trials"] == 0, 1, at["trials"])}


class Model(Distribution):
    """A base family with some inflation applied to it."""

    @property
    def concave(self) -> bool:
        """Whether the log-likelihood is known to have one maximum, so that one start is enough."""
        return False

    @property
    def single_peaked_parts(self) -> tuple[str, ...]:
        """The parts in which a limit or a flat direction hides no better maximum, in practice.

        The solver does not rely on this with few non-zero responses, or for a varying dispersion.
        """
        return ()

    @property
    def mixing_parts(self) -> tuple[str, ...]:
        """The parts that add zeros to the family's own, and add none at −∞."""
        return ()

    @abc.abstractmethod
    def quantities(self, at: Predictors) -> dict[str, Values]:
        """What `predict` can give, by name. It always holds `mean` and `variance`."""

    def expected_information(self, at: Predictors) -> Values:
        """The variance of one observation's score, (..., k, k) in the order of `parts`.

        This one sums over the support of a count, and gives NaN where that is too long.
        """
        if not self.discrete or self.event_shape:
            raise InputError(
                f"The model ({self.name}) has no expected information. Use the observed one."
            )
        return summed_information(self, at)

    def degeneracy(self, means: dict[str, Values]) -> Values | bool:
        """Whether responses with these `start_statistics` leave nothing to fit: all are zero."""
        return means["zero"] >= 1


class Modifier(eqx.Module):
    """An `inflation=` that does more than move one zero probability, and so builds its model."""

    @abc.abstractmethod
    def apply(self, family: Any) -> Model:
        """The model for this base family. Raises `InputError` if the two do not go together."""
