"""The refusal of whatever takes a fit's rows as independent, which group terms make them not."""

from zijax.errors import InputError
from zijax.results.fitted import Fitted


def refuse_groups(fitted: Fitted, subject: str, remedy: str) -> None:
    """Raise for a fit with group terms."""
    if fitted.groups is not None:
        raise InputError(
            f"{subject} takes the rows as independent, and this fit's group terms make the rows of "
            f"a level depend on each other. {remedy}."
        )
