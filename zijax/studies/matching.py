"""Which parameter each of a user's estimates is of. Whatever is in doubt is refused."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from zijax.errors import InputError
from zijax.models.base import Model
from zijax.models.limited import unlimited
from zijax.models.resolve import make_model
from zijax.studies.labels import Label, place_of, spelt
from zijax.studies.returns import InVector, Returned, ReturnError
from zijax.studies.specification import digest

_DECLARE = 'Say which model it fits, as in {"estimator": f, "family": ..., "inflation": ...}.'


class Matcher:
    """Places the estimates of one estimator among a model's parameters and then the estimands."""

    def __init__(
        self, model: Model, family: Any, labels: Sequence[Label], width: int, terms: Any
    ) -> None:
        """The first `width` labels are coefficients. `terms` is the user's keyword."""
        self._model, self._family, self._labels, self._width = model, family, labels, width
        self._listed: list[int] | None = None
        self._renamed: dict[Any, int] = {}
        self._known: dict[Any, np.ndarray] = {}
        if isinstance(terms, Mapping):
            self._renamed = {name: self._given_place(each) for name, each in terms.items()}
        elif isinstance(terms, Sequence | np.ndarray) and not isinstance(terms, str):
            self._listed = [self._given_place(each) for each in terms]
        elif terms is not None:
            raise InputError('"terms" takes a list such as ["base:x", None], or a dict by name.')

    def _given_place(self, name: Any) -> int:
        try:
            return -1 if name is None else place_of(self._labels, name)
        except LookupError as error:
            raise InputError(f'In "terms": {error}') from None

    def _is_mixture(self) -> bool:
        try:
            return digest(make_model(self._family, "mixture")) == digest(unlimited(self._model))
        except InputError:
            return False

    def _place(self, name: Any, returned: Returned) -> int:
        if name in self._renamed:
            return self._renamed[name]
        if isinstance(name, InVector):
            own = [k for k, (part, _) in enumerate(self._labels[: self._width]) if part == name.key]
            if len(own) == name.length:
                return own[name.place]
            if own or name.length > 1:
                raise ReturnError(
                    f"It returned {name.length} values for the {len(own)} terms of {name.key!r}."
                )
            return self._place(name.key, returned)
        label = returned.translations.get(name, name)
        if label != name and label[0] == "zero" and not self._is_mixture():
            raise ReturnError(
                f"It returned {name!r}, which belongs to a mixture, and its model is "
                f'({self._model.name}). Add "inflation": "mixture" beside "estimator".'
            )
        try:
            return place_of(self._labels, label)
        except LookupError as error:
            raise ReturnError(
                f'It returned {name!r}. {error} Say what it estimates with "terms": '
                f'{{{name!r}: "part:term"}} beside "estimator", or None to leave it out. A term '
                'that the true model lacks needs a "formula" there.'
            ) from None

    def _find(self, returned: Returned) -> list[int]:
        if returned.names is not None:
            if self._listed is not None:
                raise ReturnError('Its estimates have names, so "terms" must be a dict by name.')
            return [self._place(name, returned) for name in returned.names]
        if self._listed is None:
            raise ReturnError(
                'Its estimates have no names, so list them in their order as "terms" beside '
                f'"estimator". The model has {list(map(spelt, self._labels))}. A tuple stands for '
                "(estimates, standard errors)."
            )
        if len(self._listed) != len(returned.values):
            raise ReturnError(
                f'It returned {len(returned.values)} estimates, and "terms" lists '
                f"{len(self._listed)}. A tuple stands for (estimates, standard errors)."
            )
        return self._listed

    def places(self, returned: Returned) -> np.ndarray:
        """The position of each estimate, or −1 for one that the user leaves out."""
        if returned.model is not None and digest(returned.model) != digest(self._model):
            raise ReturnError(
                f"It returned a fit of ({returned.model.name}), and its model is "
                f"({self._model.name}). {_DECLARE}"
            )
        names = len(returned.values) if returned.names is None else tuple(returned.names)
        key = names, tuple(returned.translations.items())
        if key not in self._known:
            places = np.array(self._find(returned), int)
            used, counts = np.unique(places[places >= 0], return_counts=True)
            for place in used[counts > 1]:
                raise ReturnError(f"Two of its estimates are of {spelt(self._labels[place])!r}.")
            self._known[key] = places
        return self._known[key]
