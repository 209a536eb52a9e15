"""A model: the distribution that the engine fits, with what a fitted one can report."""

import abc

import equinox as eqx
import jax.numpy as jnp

from zijax.errors import InputError
from zijax.families.base import Data, Distribution, Predictors, Rule, Values, summed_information
from zijax.families.family import Family


def with_a_trial(at: Predictors) -> Predictors:
    """A row with no trials is zero for certain. One stands in, so that its terms are finite."""
    if "trials" not in at:
        return at
    return {**at, "trials": jnp.where(at["trials"] == 0, 1, at["trials"])}


class Model(Distribution):
    """A base family with some inflation applied to it."""

    @property
    def has_likelihood(self) -> bool:
        """False for a pseudo-likelihood, which has a mean and a score but no distribution."""
        return True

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

    def mean(self, at: Predictors) -> Values:
        return self.quantities(at)["mean"]

    def variance(self, at: Predictors) -> Values:
        return self.quantities(at)["variance"]

    def positive_total(self, at: Predictors) -> Values:
        """E[Y·1{Y > 0}], which is the mean unless a response can be negative."""
        return self.mean(at)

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


class UnivariateModel(Model):
    """A model of one response, which is described by its family unless it says otherwise."""

    family: eqx.AbstractVar[Family]

    @property
    @abc.abstractmethod
    def zero_parts(self) -> tuple[str, ...]:
        """The predictors that the inflation adds to the family's."""

    @property
    def parts(self) -> tuple[str, ...]:
        base, *others = self.family.parts
        return (base, *self.zero_parts, *others)

    @property
    def needs_trials(self) -> bool:
        return self.family.needs_trials

    @property
    def discrete(self) -> bool:
        return self.family.discrete

    @property
    def has_log_link(self) -> bool:
        return self.family.has_log_link

    def link_name(self, part: str) -> str | None:
        return self.family.link_name(part) if part in self.family.parts else None

    def support_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        return self.family.support_rules(y, trials)

    def placeholder(self, trials: Values | None) -> Values | float:
        return self.family.placeholder(trials)


class Modifier(eqx.Module):
    """An `inflation=` that does more than move one zero probability, and so builds its model."""

    @abc.abstractmethod
    def apply(self, family: eqx.Module) -> Model:
        """The model for this base family. Raises `InputError` if the two do not go together."""
