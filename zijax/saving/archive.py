"""A record as a zip file of one JSON document and some arrays."""

import contextlib
import io
import json
import math
import os
import secrets
import shutil
import struct
import sys
import zipfile
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib import format as npy

from zijax.errors import InputError
from zijax.frames.limits import RESULT_SHARE, check_bytes

FORMAT = 4
"""Raised whenever an older version would misread a new file."""

Record = dict[str, Any]
"""A tree of dicts with text keys, lists, JSON scalars and arrays of numbers."""

PathLike = str | os.PathLike[str]

_DOCUMENT, _MARKER = "zijax.json", "zijax"
_ZIP_START, _PICKLE_START = b"PK\x03\x04", b"\x80"
_JSON_GROWTH = 30
"""The most bytes of Python objects that a byte of JSON becomes."""

# RuntimeError includes RecursionError and NotImplementedError.
_MALFORMED = (
    *(LookupError, TypeError, ValueError, AttributeError, ArithmeticError, AssertionError),
    *(RuntimeError, EOFError, zipfile.BadZipFile, zlib.error, struct.error),
    pd.errors.InvalidIndexError,
)


def _checked_path(path: PathLike) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be a string or a Path, not {type(path).__name__}.")
    if os.path.isdir(name := os.fspath(path)) or not os.path.basename(name):
        raise InputError(f"The path {name!r} names a folder. Give the name of a file.")
    return name


def write_archive(path: PathLike, record: Record) -> None:
    """Write a file whole, or else leave what was there."""
    name = _checked_path(path)
    target = Path(os.path.realpath(name))
    if not target.parent.is_dir():
        raise InputError(f"Cannot save to {name!r}: there is no folder {str(target.parent)!r}.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot save to {name!r}: it is not an ordinary file.")
    arrays: dict[int, tuple[str, np.ndarray]] = {}
    document = {
        "format": _MARKER,
        "format_version": FORMAT,
        "zijax_version": sys.modules["zijax"].__version__,
        "record": _to_json(record, arrays),
    }
    temporary = target.with_name(f".zijax-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            with zipfile.ZipFile(file, "w") as archive:
                text = json.dumps(document, allow_nan=False)
                archive.writestr(_DOCUMENT, text, zipfile.ZIP_DEFLATED)
                for member, array in arrays.values():
                    with archive.open(member, "w", force_zip64=True) as stream:
                        npy.write_array(stream, array, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _to_json(node: Any, arrays: dict[int, tuple[str, np.ndarray]]) -> Any:
    """The tree in strict JSON. A key of its own that begins with `$` gets another."""
    if isinstance(node, np.bool_ | np.integer | np.floating):
        node = node.item()
    if isinstance(node, np.ndarray) and node.dtype.kind in "biuf":
        return {"$array": arrays.setdefault(id(node), (f"arrays/{len(arrays)}.npy", node))[0]}
    if isinstance(node, dict) and all(isinstance(key, str) for key in node):
        return {"$" * k.startswith("$") + k: _to_json(v, arrays) for k, v in node.items()}
    if isinstance(node, list | tuple):
        return [_to_json(each, arrays) for each in node]
    if isinstance(node, float) and not math.isfinite(node):
        return {"$float": str(node)}
    if node is None or isinstance(node, str | int | float):
        return node
    raise TypeError(f"A record cannot hold this {type(node).__name__}.")


def _from_json(node: Any, array: Any) -> Any:
    match node:
        case {"$array": member}:
            return array(member)
        case {"$float": text}:
            return float(text)
        case dict():
            return {key.removeprefix("$"): _from_json(each, array) for key, each in node.items()}
        case list():
            return [_from_json(each, array) for each in node]
    return node


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Blame the file for the errors that come of decoding a malformed record."""
    try:
        yield
    except InputError:
        raise
    except _MALFORMED as error:
        raise InputError(
            f"The file {os.fspath(path)!r} is damaged ({type(error).__name__}: {error})."
        ) from error


def read_archive(path: PathLike) -> Record:
    """The record in a file. An array that was in it twice is one array again."""
    name = _checked_path(path)
    foreign = f"The file {name!r} is not a result saved by zijax"
    with open(name, "rb") as file, reading(name):
        start = file.read(len(_ZIP_START))
        if start.startswith(_PICKLE_START):
            raise InputError(f"{foreign}. It looks like a pickle, which can run code when read.")
        if start != _ZIP_START:
            raise InputError(f"{foreign}{'' if start else ': it is empty'}.")
        if not zipfile.is_zipfile(file):
            raise InputError(f"The file {name!r} is damaged: it is cut short, or its end is lost.")
        archive = zipfile.ZipFile(file)
        if _DOCUMENT not in archive.namelist():
            raise InputError(f"{foreign}, or is damaged: it has no {_DOCUMENT}.")
        sizes = [each.file_size for each in archive.infolist()]
        needed = sum(sizes) + max(sizes) + _JSON_GROWTH * archive.getinfo(_DOCUMENT).file_size
        check_bytes(needed, RESULT_SHARE, f"The file {name!r}", "It is too large, or damaged.")
        document = json.loads(_member(archive, _DOCUMENT))
        if document.get("format") != _MARKER:
            raise InputError(f"{foreign}.")
        if (version := document["format_version"]) > FORMAT:
            raise InputError(
                f"The file {name!r} has the newer format {version}, from zijax "
                f"{document.get('zijax_version')}. This version reads up to format {FORMAT}. "
                "Upgrade zijax."
            )
        return _from_json(document["record"], cache(lambda each: _array(_member(archive, each))))


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """A member, checked by its CRC, and inflated no further than the size that it declares."""
    if name not in archive.NameToInfo:
        raise ValueError(f"its member {name} is missing")
    info = archive.getinfo(name)
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"its member {name} has an unknown compression")
    if info.header_offset < 0:
        raise ValueError(f"its member {name} is outside it")
    with archive.open(info) as stream:
        return stream.read(info.file_size + 1)


def _array(content: bytes) -> np.ndarray:
    stream = io.BytesIO(content)
    if npy.read_magic(stream) != (1, 0):
        raise ValueError("an array has an unknown header")
    shape, fortran, dtype = npy.read_array_header_1_0(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"an array holds {dtype}, not numbers")
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError(f"an array claims the shape {shape}, which is not what it holds")
    values = np.frombuffer(content, dtype, offset=stream.tell()).astype(dtype.newbyteorder("="))
    return values.reshape(shape, order="F" if fortran else "C")
