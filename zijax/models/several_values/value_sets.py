"""Which values of a count to inflate: any set, or round numbers."""

from collections import Counter
from collections.abc import Iterable, Mapping

import equinox as eqx

from zijax.errors import InputError
from zijax.families.continuous.beta import Beta
from zijax.families.family import Family
from zijax.inflation import Additive, Hurdle, Mixture, Multiplicative
from zijax.inflation.base import Inflation
from zijax.models.arguments import inflation_type, listed, whole_number
from zijax.models.base import Model, Modifier
from zijax.models.continuous.ends import EndsInflated
from zijax.models.several_values.listed_values import TRIALS, Group
from zijax.models.several_values.model import ValueInflated

MOST_GROUPS = 32
MOST_VALUES = 1000


def _count(value: int | str) -> int | str:
    if isinstance(value, str) and value == TRIALS:
        return TRIALS
    return whole_number(value, 0, f"An inflated value other than {TRIALS!r}")


def _checked_groups(named: Iterable[tuple[str, Iterable[int | str]]]) -> tuple[Group, ...]:
    groups = tuple(Group(name, tuple(members)) for name, members in named)
    members = [member for group in groups for member in group.members]
    if not groups or not all(group.members for group in groups):
        raise InputError("There must be a value to inflate, and no group of values may be empty.")
    if len(groups) > MOST_GROUPS or len(members) > MOST_VALUES:
        raise InputError(
            f"At most {MOST_VALUES} values can be inflated, with {MOST_GROUPS} predictors among "
            f"them; this is {len(members)} with {len(groups)}. A dict lets values share one."
        )
    for kind, items in ("value", members), ("name", [group.name for group in groups]):
        if repeated := [item for item, count in Counter(items).items() if count > 1]:
            raise InputError(f"The inflated {kind} {repeated[0]!r} is listed twice.")
    return groups


def _checked_type(inflation: str | Inflation) -> Inflation:
    chosen = inflation_type(inflation)
    if type(chosen) not in (Multiplicative, Mixture, Hurdle, Additive):
        raise InputError(
            "Several values take inflation='multiplicative', 'mixture', 'hurdle' or 'additive'. "
            "The other types are defined for one value alone."
        )
    if chosen.link_name("zero") != "logit":
        raise InputError(
            f"Several values share their odds out by the logit, so they cannot take {chosen.name}."
        )
    return chosen


class _ValueSet(Modifier):
    groups: tuple[Group, ...] = eqx.field(static=True)
    inflation: Inflation

    def apply(self, family: eqx.Module) -> Model:
        if isinstance(family, Beta):
            ends = [(group.part, member) for group in self.groups for member in group.members]
            return EndsInflated(family, tuple(ends))  # pyright: ignore[reportArgumentType]
        if not (isinstance(family, Family) and family.discrete):
            raise InputError(
                f"{type(self).__name__} needs a family of one count, or the beta. For another "
                "continuous response use Threshold, Interval or Smooth, and for several responses "
                "use Patterns."
            )
        if not family.needs_trials and any(TRIALS in group.members for group in self.groups):
            raise InputError(
                f"The value {TRIALS!r} needs a family with trials, such as 'binomial', "
                f"not {family.name!r}."
            )
        return ValueInflated(family, self.inflation, self.groups)


class AtValues(_ValueSet):
    """An `inflation=` for any set of counts, each with its own ω.

        log π̃_y = ω_k·1{y = k} + log ρ + log π_y

    The value k has the part `zero:k`, which is ω_k under the multiplicative type. It takes any
    family of one count. See Haslett, Parnell and Sweeney (2018), section 6.3.

    It also takes the beta family, with the values 0 and 1 or either alone. That has no mass of its
    own to change, so every type is the hurdle: a part is the log odds of its value against the
    values between 0 and 1.

    Args:
        values: A list of counts, in which `"trials"` stands for each row's number of trials. Or a
            dict, which names the parts and lets values share one, as in `{"none": 0, "weeks": [7,
            14, 21]}`.
        inflation: `"multiplicative"`, `"mixture"`, `"hurdle"` or `"additive"`. The type sets the
            odds of each inflated value against those that are not.

    Raises:
        InputError: If a value is not a count or is listed twice, if there are over 1,000 values or
            32 parts, or if the type is another.

    Examples:
        A binomial with 3 trials and p = 0.5, with five times the weight at 0 and twice at 3:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.models.AtValues([0, "trials"])
        >>> model = dict(family="binomial", inflation=inflation, trials=3)
        >>> print(np.exp(zj.logpmf(np.arange(4), 0.0, (np.log(5), np.log(2)), **model)).round(3))
        [0.385 0.231 0.231 0.154]
    """

    def __init__(
        self,
        values: Iterable[int | str] | Mapping[str, int | str | Iterable[int | str]],
        *,
        inflation: str | Inflation = "multiplicative",
    ) -> None:
        if isinstance(values, Mapping):
            named = [(str(name), map(_count, listed(each))) for name, each in values.items()]
        else:
            named = [(str(value), [value]) for value in map(_count, listed(values))]
        self.groups = _checked_groups(named)
        self.inflation = _checked_type(inflation)


class Heaping(_ValueSet):
    """An `inflation=` for round numbers: the multiples of each step share an ω.

        log π̃_y = ω_s·1{y belongs to the step s} + log ρ + log π_y

    A value belongs to the largest step that divides it. `Heaping([5, 10], up_to=60)` has the parts
    `zero:0`, `zero:5n` for 5, 15, … 55, and `zero:10n` for 10, 20, … 60. It takes any family of one
    count. See Haslett, Parnell and Sweeney (2018), section 6.3.

    Args:
        steps: One whole number of at least 2, or several.
        up_to: The largest value that may be inflated. It is at least the largest step.
        zero: Whether zero is inflated too, with the part `zero:0`.
        inflation: `"multiplicative"`, `"mixture"`, `"hurdle"` or `"additive"`. The type sets the
            odds of each inflated value against those that are not.

    Raises:
        InputError: If a step or `up_to` is out of range, if there are over 1,000 values or 32
            parts, or if the type is another.

    Examples:
        The probabilities of 4, 5 and 6 for a Poisson mean of 5, with twice the weight at 5 and 10:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.models.Heaping(5, up_to=10, zero=False)
        >>> log_probs = zj.logpmf(np.array([4, 5, 6]), np.log(5), np.log(2), inflation=inflation)
        >>> print(np.exp(log_probs).round(3))
        [0.147 0.294 0.123]
    """

    def __init__(
        self,
        steps: int | Iterable[int],
        *,
        up_to: int,
        zero: bool = True,
        inflation: str | Inflation = "multiplicative",
    ) -> None:
        sizes = sorted(whole_number(step, 2, "A step of Heaping") for step in listed(steps))
        if not sizes:
            raise InputError("Heaping needs at least one step.")
        last = whole_number(up_to, sizes[-1], "up_to=")
        if last // sizes[0] > MOST_VALUES:
            raise InputError(f"At most {MOST_VALUES} values can be inflated. Lower up_to=.")
        named = [("0", [0])] if zero else []
        for step in sizes:
            larger = [other for other in sizes if other > step]
            multiples = range(step, last + 1, step)
            named.append((f"{step}n", [v for v in multiples if all(v % each for each in larger)]))
        self.groups = _checked_groups(named)
        self.inflation = _checked_type(inflation)
