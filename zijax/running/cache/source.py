"""A digest of the source that this process is running.

The package imports this module before any other, so that it sees the files as they were imported.
"""

import functools
import hashlib
import os
from collections.abc import Iterator

_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))


def _files(folder: str) -> Iterator[tuple[str, int, int, int]]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".py") and not entry.name.startswith("."):
                about = entry.stat()
                yield entry.path, about.st_size, about.st_mtime_ns, about.st_ctime_ns
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from _files(entry.path)


def _listing() -> list[tuple[str, int, int, int]]:
    try:
        return sorted(_files(_PACKAGE))
    except OSError:  # As in a zip file.
        return []


_AT_IMPORT = _listing()


@functools.cache
def _contents() -> str:
    digest = hashlib.sha256()
    for path, size, *_ in _AT_IMPORT:
        with open(path, "rb") as file:
            digest.update(os.fsencode(f"{path.removeprefix(_PACKAGE)} {size}\n") + file.read())
    return digest.hexdigest()


def source_digest() -> str | None:
    """None if the source is missing or has changed: the code in memory is then unknown."""
    if not _AT_IMPORT:
        return None
    digest = _contents()
    return digest if _listing() == _AT_IMPORT else None
