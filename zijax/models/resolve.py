"""From the `family=`, `inflation=` and `link=` arguments to a model."""

import copy
from collections.abc import Mapping
from typing import Any

import equinox as eqx

from zijax.errors import InputError, require_choice, suggest
from zijax.families import FAMILIES
from zijax.families.base import role_of
from zijax.families.family import Family
from zijax.families.links import LINKS, Linked
from zijax.families.pseudo import PseudoPoisson
from zijax.inflation.custom import Composed
from zijax.inflation.named import NoInflation
from zijax.inflation.names import INFLATIONS, look_up
from zijax.models.arguments import inflation_type
from zijax.models.base import Model, Modifier
from zijax.models.continuous.interval import Interval
from zijax.models.continuous.threshold import Threshold
from zijax.models.multivariate.base import JointFamily
from zijax.models.multivariate.independent import Independent
from zijax.models.multivariate.patterns import plain_model
from zijax.models.pseudo import MeanOnly
from zijax.models.zero_modified import ZeroModified

FamilyLike = str | eqx.Module
InflationLike = str | eqx.Module
LinkLike = str | Mapping[str, str] | None


def make_model(family: FamilyLike, inflation: InflationLike) -> Model:
    """The model for a family and a type of inflation, each a name or a module."""
    base = look_up(family, FAMILIES, "family")
    change = look_up(inflation, INFLATIONS, "inflation")
    if isinstance(base, PseudoPoisson):
        if not isinstance(change, NoInflation):
            raise InputError(
                "The pseudopoisson family describes only the mean, which already allows for any "
                'number of zeros. It has no chance of a zero to change: use inflation="none".'
            )
        return MeanOnly(base)
    if isinstance(change, Modifier):
        return change.apply(base)
    change = inflation_type(change)
    if isinstance(base, JointFamily):
        return plain_model(base, change)
    if not isinstance(base, Family):
        raise InputError(
            f"{type(base).__name__} is not a family of one response, "
            f"which inflation={change.name!r} needs."
        )
    return ZeroModified(base, change)


_WHERE_LINKS = (
    'The link can be chosen for "base" in the binomial, beta-binomial and beta families, and for '
    '"zero" in a mixture or a hurdle of one value.'
)


def with_links(
    family: FamilyLike, inflation: InflationLike, link: LinkLike
) -> tuple[FamilyLike, InflationLike]:
    """The family and the type of inflation, with the links that `link=` asks for.

    It is a mapping by part or role, or one name if only one part has a choice. A part may also be
    given the link that it has anyway. What `link=` does not change is returned as it was given.
    """
    if link is None:
        return family, inflation
    model = make_model(family, inflation)
    base, change = look_up(family, FAMILIES, "family"), look_up(inflation, INFLATIONS, "inflation")

    def relinked(links: Mapping[str, str]) -> tuple[Any, Any]:
        return _relinked(base, "base", links), _relinked(change, "zero", links)

    def has_choice(part: str) -> bool:
        other = "probit" if model.link_name(part) == "logit" else "logit"
        trial = make_model(*relinked({part: other, _key_for(part, model): other}))
        return trial.link_name(part) != model.link_name(part)

    wanted = _links_by_part(link, model, [part for part in model.parts if has_choice(part)])
    new_base, new_change = relinked(wanted)
    result = make_model(new_base, new_change)
    for part in model.parts:
        name = wanted.get(part, wanted.get(_key_for(part, model)))
        if name is not None and result.link_name(part) != name:
            raise InputError(
                f"link= cannot give {part!r} a link of its own, since the responses share one type "
                f"of inflation. Write link={{{role_of(part)!r}: {name!r}}}."
            )
    return (
        family if eqx.tree_equal(new_base, base) else new_base,
        inflation if eqx.tree_equal(new_change, change) else new_change,
    )


def _key_for(part: str, model: Model) -> str:
    """The role by which a part can be named with its fellows, unless that is another's name."""
    return part if role_of(part) in model.parts else role_of(part)


def _links_by_part(link: object, model: Model, choosable: list[str]) -> dict[str, str]:
    """`link=` as a checked mapping from parts or roles."""
    if isinstance(link, str):
        roles = list(dict.fromkeys(_key_for(part, model) for part in choosable))
        if len(roles) > 1:
            raise InputError(
                f"This model ({model.name}) has a link for each of {' and '.join(roles)}. Say "
                f"which, as in link={{{roles[-1]!r}: {link!r}}}."
            )
        link = {roles[0] if roles else "base": link}
    if not isinstance(link, Mapping):
        raise InputError(
            f"link= takes a name, or names by part as in {{'zero': 'probit'}}, not {link!r}."
        )
    for key, name in link.items():
        parts = [part for part in model.parts if key in (part, _key_for(part, model))]
        if not parts:
            raise InputError(
                f"link= names {key!r}, which is no part of this model ({model.name}). "
                f"{suggest(str(key), model.parts)}"
            )
        for part in parts:
            _require_link(model, part, name, part in choosable)
    return dict(link)


def _require_link(model: Model, part: str, name: Any, has_choice: bool) -> None:
    """Refuse a link that a part cannot take, or that contradicts its instance's."""
    own = model.link_name(part)
    if not has_choice:
        if own is None or not isinstance(name, str) or name != own:
            fixed = f"always has the {own} link" if own else "has no link to choose"
            raise InputError(
                f"The part {part!r} of this model ({model.name}) {fixed}, so it cannot take "
                f"link={name!r}. {_WHERE_LINKS}"
            )
        return
    require_choice(name, LINKS, "link")
    if own not in ("logit", name):
        raise InputError(
            f"link= gives {part!r} the {name} link, but its instance has the {own}. Give one only."
        )


def _relinked(module: Any, part: str, links: Mapping[str, str]) -> Any:
    """A family or a type whose first predictor is `part`, with those of the links that it takes."""
    if isinstance(module, Linked):
        return _replaced(module, "link", links.get(part, links.get(role_of(part), module.link)))
    if isinstance(module, Threshold | Interval):
        return _replaced(module, "inflation", _relinked(module.inflation, part, links))
    if isinstance(module, Independent):
        margins = (_relinked(each, f"{part}:{j}", links) for j, each in enumerate(module.margins))
        return _replaced(module, "margins", tuple(margins))
    if isinstance(module, Composed):
        # The first stage's part has the role's own name, so a link for it says nothing of the rest.
        names = [part, *(f"{part}:{k}" for k in range(2, len(module.stages) + 1))]
        stages = (
            _relinked(stage, name, {name: links[name]} if name in links else {})
            for stage, name in zip(module.stages, names, strict=True)
        )
        return _replaced(module, "stages", tuple(stages))
    return module


def _replaced(module: eqx.Module, field: str, value: Any) -> eqx.Module:
    """A copy with another value in a field. `eqx.tree_at` cannot reach a static one."""
    changed = copy.copy(module)
    object.__setattr__(changed, field, value)
    return changed
