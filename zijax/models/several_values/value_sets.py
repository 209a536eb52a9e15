"""Which values of a count to inflate: any set, or round numbers."""

from collections import Counter
from collections.abc import Iterable, Mapping

import equinox as eqx

from zijax.errors import InputError
from zijax.families.family import Family
from zijax.inflation import Additive, Hurdle, Mixture, Multiplicative
from zijax.inflation.base import Inflation
from zijax.models.arguments import inflation_type, listed, whole_number
from zijax.models.base import Model, Modifier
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
    return chosen


class _ValueSet(Modifier):
    groups: tuple[Group, ...] = eqx.field(static=True)
    inflation: Inflation

    def apply(self, family: eqx.Module) -> Model:
        if not (isinstance(family, Family) and family.discrete):
            raise InputError(
                f"{type(self).__name__} needs a family of one count. For a continuous response "
                "use Threshold, Interval or Smooth, and for several responses use Patterns."
            )
        if not family.needs_trials and any(TRIALS in group.members for group in self.groups):
            raise InputError(
                f"The value {TRIALS!r} needs a family with trials, such as 'binomial', "
                f"not {family.name!r}."
            )
        return ValueInflated(family, self.inflation, self.groups)


class AtValues(_ValueSet):
    """Inflate each of several counts by its own ω, with the predictor `zero:<value>`.

    The value `"trials"` is the row's number of trials, so `AtValues([0, "trials"])` is zero-and-N
    inflation. A dict names the predictors and lets values share one:
    `AtValues({"none": 0, "weeks": [7, 14, 21]})`.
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
    """Inflate the multiples of each step, as far as `up_to`, by an ω for that step.

    `Heaping([5, 10], up_to=60)` has the predictors `zero:5n` and `zero:10n`. A value belongs to
    the largest step that divides it. Zero has its own, `zero:0`, unless `zero=False`.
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
