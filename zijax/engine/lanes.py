"""How many fits of a batch pass over their rows together on an accelerator.

A lane with no fit costs as much as a busy one, but each number of lanes is another program to
compile. So busy lanes earn *credit* and idle ones spend it, and a batch moves to a narrower program
only when its credit has run out.
"""

from jaxtyping import Array, Bool

from zijax.numerics.arrays import AnyArray

ALLOWANCE = 1.75
"""The passes that may be evaluated for each useful one. Up to 2 is left for standard errors."""

_NARROWING = 8  # Below the widest, the numbers of lanes are powers of this.


def power_of_two_within(limit: float, most: int) -> int:
    """The largest power of two within a limit, but at least 1 and at most `most`."""
    return min(most, 1 << (max(int(limit), 1).bit_length() - 1))


def widest_lanes(fits: int, most: int) -> int:
    """The lanes that some fits begin in."""
    return power_of_two_within(ALLOWANCE * fits, most)


def earnings(useful: AnyArray, lanes: int) -> AnyArray:
    """The credit from one step."""
    return ALLOWANCE * useful - lanes


def can_afford(credit: AnyArray, busy: AnyArray, lanes: int) -> Bool[Array, ""]:
    """Whether a step pays for itself, or else the credit covers it."""
    return (earnings(busy, lanes) >= 0) | (credit + earnings(busy, lanes) >= 0)


def choose_lanes(busy: int, credit: float, present: int, widest: int) -> int:
    """The widest program that some fits pay for, or the present one while the credit lasts."""
    lanes = widest
    if earnings(busy, lanes) < 0:
        lanes = 1
        while earnings(busy, lanes * _NARROWING) >= 0:
            lanes *= _NARROWING
    return max(lanes, present) if can_afford(credit, busy, present) else lanes
