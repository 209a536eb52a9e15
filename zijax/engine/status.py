"""How a fit ended."""

import enum

from zijax.numerics.arrays import AnyArray


class Status(enum.StrEnum):
    """How a fit ended. Each member equals its name in lower case.

    The pure layer returns `code`, and `Status.from_code` reads it.

    Attributes:
        CONVERGED: A finite local maximum, and the best one found.
        BOUNDARY: The best fit lies at infinity. The log-likelihood is the supremum, and the terms
            that run away have no standard error. Or a variance of group effects is 0, or a
            correlation is ±1.
        UNIDENTIFIED: Many values of some terms fit equally well. Those have no standard error.
        MAX_STEPS: The solver stopped short of a maximum. There are no standard errors.
        INVALID: The data cannot be fitted, or the likelihood is not finite at any start. The
            estimates are NaN.

    Examples:
        >>> import zijax as zj
        >>> zj.Status.CONVERGED == "converged"
        True
        >>> print(zj.Status.from_code(1), zj.Status.BOUNDARY.code)
        boundary 1
    """

    CONVERGED = "converged"
    BOUNDARY = "boundary"
    UNIDENTIFIED = "unidentified"
    MAX_STEPS = "max_steps"
    INVALID = "invalid"

    @property
    def code(self) -> int:
        """The position in the list above, from 0."""
        return _IN_ORDER.index(self)

    @classmethod
    def from_code(cls, code: object) -> "Status":
        """The status with this code.

        Args:
            code: From 0 to 4, such as the `status` of one `Solution`.

        Returns:
            The member at that position.
        """
        return _IN_ORDER[int(code)]  # pyright: ignore[reportArgumentType]


_IN_ORDER = tuple(Status)


def _code(status: Status | AnyArray) -> AnyArray:
    return status.code if isinstance(status, Status) else status


def reached_maximum(status: Status | AnyArray) -> AnyArray:
    """Whether the log-likelihood is a maximum or a supremum, for a status or for codes."""
    return _code(status) <= Status.UNIDENTIFIED.code


def has_null_space(status: Status | AnyArray) -> AnyArray:
    """Whether a fit is as good as any, but leaves some directions undetermined."""
    return reached_maximum(status) & (_code(status) != Status.CONVERGED.code)
