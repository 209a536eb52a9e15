"""How a fit ended."""

import enum

from zijax.numerics.arrays import AnyArray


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


def _code(status: Status | AnyArray) -> AnyArray:
    return status.code if isinstance(status, Status) else status


def reached_maximum(status: Status | AnyArray) -> AnyArray:
    """Whether the log-likelihood is a maximum or a supremum, for a status or for codes."""
    return _code(status) <= Status.UNIDENTIFIED.code


def has_null_space(status: Status | AnyArray) -> AnyArray:
    """Whether a fit is as good as any, but leaves some directions undetermined."""
    return reached_maximum(status) & (_code(status) != Status.CONVERGED.code)
