"""The strings that `inflation=` takes."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx

from zijax.errors import LONGEST_NAME, InputError, excerpt
from zijax.inflation.learned import Learned
from zijax.inflation.links import Cloglog, Loglog, Power, Probit
from zijax.inflation.mixtures import Deflating, Mixture, SalterTownshend, ZipTau
from zijax.inflation.named import Additive, Hurdle, Multiplicative, NoInflation, Truncated
from zijax.inflation.peer_names import advice_on
from zijax.inflation.tau import Tau

INFLATIONS = {
    "multiplicative": Multiplicative,
    "mixture": Mixture,
    "hurdle": Hurdle,
    "additive": Additive,
    "none": NoInflation,
    "truncated": Truncated,
    "tau": Tau,
    "learned": Learned,
    "power": Power,
    "probit": Probit,
    "cloglog": Cloglog,
    "loglog": Loglog,
    "deflating": Deflating,
    "salter_townshend": SalterTownshend,
    "zip_tau": ZipTau,
}


def look_up(choice: object, known: Mapping[str, Callable[[], eqx.Module]], argument: str) -> Any:
    """The module that an argument names, or the argument itself if it is one."""
    if isinstance(choice, eqx.Module):
        return choice
    if isinstance(choice, type) and issubclass(choice, eqx.Module):
        raise InputError(f"{argument}= takes an instance: write {choice.__name__}(...).")
    if choice is None and "none" in known:
        raise InputError(f'{argument}= takes a name, not None. For no inflation, pass "none".')
    if not isinstance(choice, str):
        raise InputError(f"{argument}= takes a name or an instance of a module, not {choice!r}.")
    if choice not in known:
        raise InputError(
            f"Unknown {argument} {excerpt(choice, LONGEST_NAME)}. {advice_on(choice, known)}"
        )
    return known[choice]()
