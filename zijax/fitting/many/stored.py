"""Matrices that are still on disk: those of h5py, Zarr and a backed AnnData."""

import math
from typing import Any

import numpy as np

from zijax.errors import InputError
from zijax.frames.limits import RESULT_SHARE, check_bytes

_SPARSE_COPIES = 2  # It may be converted to CSR.


def _is_sparse_on_disk(values: Any) -> bool:
    return all(hasattr(type(values), name) for name in ("to_memory", "group"))


def is_stored(values: Any) -> bool:
    """Whether a matrix has yet to be read. The libraries are optional, so none is imported."""
    dense = all(hasattr(type(values), name) for name in ("chunks", "dtype", "shape", "__array__"))
    return dense or _is_sparse_on_disk(values)


def _bytes(array: Any) -> int:
    return math.prod(array.shape) * np.dtype(array.dtype).itemsize


def _read(values: Any, argument: str) -> Any:
    sparse = _is_sparse_on_disk(values)
    if sparse:
        needed = _SPARSE_COPIES * sum(_bytes(values.group[name]) for name in ("data", "indices"))
    else:
        needed = _bytes(values)
    subject = f"Reading {argument} of shape {tuple(values.shape)} into memory"
    check_bytes(needed, RESULT_SHARE, subject, "Fit it in slices.")
    return values.to_memory() if sparse else np.asarray(values)


def read_whole(values: Any, argument: str) -> Any:
    """A stored matrix, read whole, and anything else as it is. A batch rereads its data often."""
    if hasattr(type(values), "var_names"):
        raise InputError(
            f"{argument} takes a matrix, not an AnnData. Pass adata.X[:].T, with adata.obs as the "
            "frame and names=adata.var_names."
        )
    if not is_stored(values):
        return values
    try:
        return _read(values, argument)
    except InputError:
        raise
    except (KeyError, OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"Cannot read {argument} from its file, which may have been closed: {error}"
        ) from error
