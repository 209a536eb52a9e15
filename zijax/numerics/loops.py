"""`while_loop`s: their derivatives, and their use as a branch."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from zijax.numerics.elementary import Values
from zijax.numerics.promotion import standard_promotion

Arguments = dict[str, Values]


def only_if(condition: Any, function: Callable[[Any], Any], value: Any) -> Any:
    """`function(value)` if the condition holds, and otherwise the value.

    Under `vmap`, `lax.cond` always runs the function. This runs it only if some element needs it.
    """
    return jax.lax.while_loop(
        lambda state: state[0],
        lambda state: (jnp.zeros_like(state[0]), function(state[1])),
        (condition, value),
    )[1]


class _Slope(eqx.Module):
    """The derivative of an elementwise function in one argument, by forward mode."""

    function: Callable[[Arguments], Any]
    name: str = eqx.field(static=True)

    def __call__(self, arguments: Arguments) -> Any:
        x = arguments[self.name]

        def along(x: Values) -> Any:
            return self.function({**arguments, self.name: x})

        return jax.jvp(along, (x,), (jnp.ones_like(x),))[1]


@eqx.filter_custom_jvp
def call_elementwise(function: Callable[[Arguments], Any], arguments: Arguments) -> Any:
    """`function(arguments)`, with derivatives of any order in either mode, even through a loop.

    The function is elementwise, is a pytree, and closes over no traced value.
    """
    return function(arguments)


@call_elementwise.def_jvp
@standard_promotion()
def _chain_rule(primals: tuple, tangents: tuple) -> tuple:
    (function, arguments), (changed_fields, changes) = primals, tangents
    if jax.tree.leaves(changed_fields):
        raise TypeError("A summed series has derivatives in its predictors, but not in its fields.")
    value = call_elementwise(function, arguments)
    total = jax.tree.map(jnp.zeros_like, value)
    for name, change in changes.items():
        if change is not None:
            slope = call_elementwise(_Slope(function, name), arguments)
            total = jax.tree.map(lambda t, s, change=change: t + s * change, total, slope)
    return value, total
