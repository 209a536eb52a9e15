"""Whether the data identify a learned type."""

from zijax.results.fitted import Fitted


def learned_notes(fitted: Fitted) -> list[str]:
    return []
