"""How a fit ended."""

import enum


class Status(enum.StrEnum):
    """How a fit ended. The pure layer returns `code`, and `Status.from_code` reads it."""

    CONVERGED = "converged"
    BOUNDARY = "boundary"
    UNIDENTIFIED = "unidentified"
    MAX_STEPS = "max_steps"
    INVALID = "invalid"

    @property
    def code(self) -> int:
        """The position in the list above, from 0."""
        return list(Status).index(self)

    @classmethod
    def from_code(cls, code: object) -> "Status":
        """The status with this code."""
        return list(cls)[int(code)]  # pyright: ignore[reportArgumentType]


LOOSE_STATUSES = (Status.BOUNDARY, Status.UNIDENTIFIED)
"""Those of a fit that is as good as any, but leaves some directions undetermined."""
