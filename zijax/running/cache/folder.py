"""The cache's files. An entry is code that will be run, so it is read only if it is the user's own.

No lock is needed: an entry appears whole, by a rename, and a reader checks what it gets.
"""

import contextlib
import hashlib
import os
import re
import stat
import sys
import tempfile
from pathlib import Path

MOST_BYTES = 512 * 2**20

_OUR_FILE = re.compile(r"[0-9a-f]{64}(\.\w+\.partial)?")
_CHECKSUM_BYTES = 32


def _is_own(about: os.stat_result) -> bool:
    return sys.platform == "win32" or about.st_uid == os.geteuid()


def _is_private(about: os.stat_result) -> bool:
    """Windows has no such modes. There the access list of the user's profile does this job."""
    others_write = about.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return sys.platform == "win32" or (_is_own(about) and not others_write)


def _usual_place() -> Path | None:
    if sys.platform == "win32":
        chosen, usual = os.environ.get("LOCALAPPDATA", ""), "~/AppData/Local"
    else:
        chosen = os.environ.get("XDG_CACHE_HOME", "")
        usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    if os.path.isabs(chosen):
        return Path(chosen, "zijax")
    # Under sudo the home may be another user's, who could not remove what root left there.
    with contextlib.suppress(OSError, RuntimeError):
        if _is_own(Path.home().stat()):
            return Path(usual, "zijax").expanduser()
    return None


def cache_folder() -> Path | None:
    """The folder of the entries, made if need be. None if the cache is off or not private."""
    chosen = os.environ.get("ZIJAX_CACHE_DIR")
    place = _usual_place() if chosen is None else chosen and Path(os.path.expanduser(chosen))
    if not place:
        return None
    # A folder of our own making is private, whatever the mode of the one that the user named.
    folder = place / "programs"
    try:
        place.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        about = folder.lstat()
    except OSError:
        return None
    return folder if stat.S_ISDIR(about.st_mode) and _is_private(about) else None


def _checksum(key: str, content: bytes) -> bytes:
    """It covers the key, so an entry under another's name fails too."""
    digest = hashlib.sha256(key.encode())
    digest.update(content)
    return digest.digest()


def _open_in(folder: Path, name: str, flags: int) -> int:
    """Opens a file in the very folder that was checked, even if its path is changed meanwhile."""
    if sys.platform == "win32":
        return os.open(folder / name, flags)
    held = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        if not _is_private(os.fstat(held)):
            raise PermissionError(folder)
        return os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=held)
    finally:
        os.close(held)


def read_entry(folder: Path, key: str) -> bytes | None:
    """None if it is missing, damaged or not the user's own."""
    try:
        with open(key, "rb", opener=lambda name, flags: _open_in(folder, name, flags)) as file:
            about = os.fstat(file.fileno())
            if not (stat.S_ISREG(about.st_mode) and _is_private(about)):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(key, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(folder / key)  # Its time is that of its last use.
    return content


def write_entry(folder: Path, key: str, content: bytes) -> None:
    """If the disk is full or read-only, nothing is left behind."""
    with contextlib.suppress(OSError):
        handle, partial = tempfile.mkstemp(".partial", f"{key}.", folder)
        try:
            with open(handle, "wb") as file:
                file.writelines([_checksum(key, content), content])
            os.replace(partial, folder / key)
        finally:
            Path(partial).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Remove the least recently used files, those left by a killed writer among them."""
    files = []
    for name in filter(_OUR_FILE.fullmatch, os.listdir(folder)):
        with contextlib.suppress(OSError):  # Another process may be removing it.
            about = os.lstat(os.path.join(folder, name))
            files.append((about.st_mtime_ns, about.st_size, name))
    total = 0
    for _, size, name in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                (folder / name).unlink()
