"""The memory and cores that this process may use, within its container and its own limits."""

import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROCESS = Path("/proc/self")

_ASSUMED_MEMORY = 16 * 2**30
"""Where the system does not say: that of an ordinary laptop."""


class _Quota(NamedTuple):
    """What control groups allow. Either may be infinite."""

    memory: float
    cores: float


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _numbers(*paths: Path) -> list[int]:
    """The positive numbers in some files. No limit is written as `max` or as -1."""
    words = [word for path in paths for word in _read(path).split()]
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _unescaped(path: str) -> str:
    """The table of mounts writes a space as \\040."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's control group and of those above it, in versions 1 and 2."""
    own = {}
    for names, path in re.findall(r"(?m)^\d+:([^:\n]*):(.*)$", _read(process / "cgroup")):
        if not names or controller in names.split(","):
            own["cgroup" if names else "cgroup2"] = PurePosixPath(path)
    mounts = r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, mount, kind, options in re.findall(mounts, _read(process / "mountinfo")):
        if kind in own and (kind == "cgroup2" or controller in options.split(",")):
            # A container may see its own group alone, at the top of the mount.
            root, path = _unescaped(root), own[kind]
            inside = path.is_relative_to(root) and ".." not in path.parts
            below = path.relative_to(root) if inside else PurePosixPath()
            yield from (Path(_unescaped(mount), each) for each in (below, *below.parents))


@functools.cache
def _quota(process: Path) -> _Quota:
    """The tightest limits. They are read once, since every fit asks."""
    memory, cores = [math.inf], [math.inf]
    for group in _groups(process, "memory"):
        memory += _numbers(group / "memory.max", group / "memory.limit_in_bytes")
    for group in _groups(process, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if len(times := _numbers(*(group / name for name in names))) == 2:
                cores.append(times[0] / times[1])
    return _Quota(min(memory), min(cores))


def _address_space() -> float:
    """The limit of `ulimit -v`, in bytes."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def physical_memory() -> int:
    """The bytes that this process may hold: the machine's, or less under a limit."""
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        installed = 0
    installed = installed if installed > 0 else _ASSUMED_MEMORY
    return int(min(installed, _quota(_PROCESS).memory, _address_space()))


def free_address_space() -> float:
    """The bytes that `ulimit -v` still allows. JAX's threads reserve gigabytes of them."""
    limit = _address_space()
    pages = _numbers(_PROCESS / "statm") if math.isfinite(limit) else []
    return max(limit - pages[0] * os.sysconf("SC_PAGE_SIZE"), 0) if pages else limit


def core_count() -> int:
    """The number of cores that this process may use. A quota of 1.5 cores counts as 2."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _quota(_PROCESS).cores))
