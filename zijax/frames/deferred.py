"""SciPy's modules, each imported when it is first used, since a plain fit needs none of them."""

import importlib
import sys
from typing import TYPE_CHECKING, Any


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self._module), name)


if TYPE_CHECKING:
    from scipy import linalg, sparse, special
else:
    linalg, sparse, special = (_Deferred(f"scipy.{k}") for k in ("linalg", "sparse", "special"))

__all__ = ["is_sparse", "linalg", "sparse", "special"]


def is_sparse(value: Any) -> bool:
    """Nothing can be a sparse array until their module has been imported."""
    return "scipy.sparse" in sys.modules and sparse.issparse(value)
