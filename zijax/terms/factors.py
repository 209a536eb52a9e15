"""A model's group terms together. With Z their design, they know Zb, Zᵀr and ZᵀWZ.

Any leading axis, of directions or of nodes, is carried through.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from zijax.terms.designs import Grouped
from zijax.terms.rows import ByPair, ByPart, Rows
from zijax.terms.structure import Structure

ByFactor = tuple[Float[Array, "... _effects _levels"], ...]
"""For each factor, a value for each of its effects in each of its levels."""

Blocks = dict[tuple[int, int], Float[Array, "... _effects _others _entries"]]
"""A symmetric matrix over all the effects, by pairs of factors. A factor with itself has a block
for each level. Two factors have one for each row, and those of the same two levels add up."""


class Factors(eqx.Module):
    """A grouped term for each effect of a structure."""

    structure: Structure = eqx.field(static=True)
    terms: tuple[Grouped, ...]

    @classmethod
    def among(cls, rows: Rows, structure: Structure) -> "Factors":
        """The grouped terms of some rows."""
        return cls(structure, tuple(term for term in rows.terms if isinstance(term, Grouped)))

    @property
    def indicators(self) -> list[Grouped]:
        """For each factor, the term that says only which level each row is in."""
        return [replace(self.terms[own[0]], values=None) for own in self.structure.by_factor]

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The numbers of effects and of levels in each factor."""
        return [(len(own), self.terms[own[0]].levels) for own in self.structure.by_factor]

    def varying(self, parts: Sequence[str]) -> list[str]:
        """Those of a model's parts that have a group term."""
        return [part for part in parts if part in self.structure.parts]

    def _scaled(self, effect: int, values: Array) -> Array:
        own = self.terms[effect].values
        return values if own is None else own * values

    def moves(self, effects: ByFactor) -> dict[str, Array]:
        """Zb: how far some effects move each part's predictor."""
        moves = {}
        for own, levels, values in zip(
            self.structure.by_factor, self.indicators, effects, strict=True
        ):
            in_rows = levels.times(values)
            for place, effect in enumerate(own):
                part, move = self.terms[effect].part, self._scaled(effect, in_rows[..., place, :])
                moves[part] = moves[part] + move if part in moves else move
        return moves

    def sums(self, values: ByPart) -> ByFactor:
        """Zᵀr, given r for each part."""
        parts = self.structure.parts
        return tuple(
            levels.transposed_times(jnp.stack([self._scaled(k, values[parts[k]]) for k in own], -2))
            for own, levels in zip(self.structure.by_factor, self.indicators, strict=True)
        )

    def products(self, weights: ByPair) -> Blocks:
        """ZᵀWZ, given W for each pair of parts."""
        parts, blocks = self.structure.parts, {}

        def entry(a: int, b: int) -> Array:
            pair, reverse = (parts[a], parts[b]), (parts[b], parts[a])
            return self._scaled(a, self._scaled(b, weights[pair if pair in weights else reverse]))

        for (f, left), (g, right) in combinations_with_replacement(
            enumerate(self.structure.by_factor), 2
        ):
            in_rows = jnp.stack([jnp.stack([entry(a, b) for b in right], -2) for a in left], -3)
            blocks[f, g] = self.indicators[f].transposed_times(in_rows) if f == g else in_rows
        return blocks

    def without(self, rows: ByPart) -> "Factors":
        """The same, with no effect on a part in the rows that are flagged for it."""
        terms = (
            replace(term, values=jnp.where(rows[term.part], 0, self._scaled(k, jnp.ones(()))))
            if term.part in rows
            else term
            for k, term in enumerate(self.terms)
        )
        return Factors(self.structure, tuple(terms))
