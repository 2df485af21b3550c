"""The cores and the memory that this process may use."""

from __future__ import annotations

import ctypes
import os
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

from .errors import Remedy, TooLargeError

MAX_SIZE = 2**31 - 1
# A step holds this many matrices at once, with the input and the final checks.
LIVE_MATRICES = 12

_NO_MEMORY_LIMIT = 2**62
_ROOT = Path("/")
# Of a line of mountinfo: the subtree that is mounted, where, the version and the controllers.
_GROUP_MOUNT = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
_INHERITED_LIMIT = r"^hierarchical_memory_limit (\d+)$"


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _numbers(*files: Path) -> list[int]:
    """Empty if the files are missing, or say "max" or -1 for no limit."""
    words = [word for file in files for word in _read(file).split()]
    return [int(word) for word in words] if all(map(str.isdecimal, words)) else []


def _unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of our control group and of those above it, since the limits of all apply."""
    groups = {}
    for line in _read(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for mount in re.finditer(_GROUP_MOUNT, _read(root / "proc/self/mountinfo"), re.MULTILINE):
        top, place, kind, options = map(_unescape, mount.groups())
        if kind not in groups or (kind == "cgroup" and controller not in options.split(",")):
            continue
        # A container may see only a subtree, and its own group under a name from outside.
        visible = groups[kind].is_relative_to(top) and ".." not in groups[kind].parts
        below = groups[kind].relative_to(top).parts if visible else ()
        for depth in range(len(below) + 1):
            yield root.joinpath(place.lstrip("/"), *below[:depth])


@cache
def _core_quota(root: Path = _ROOT) -> int:
    cores = MAX_SIZE
    for group in _control_groups("cpu", root):
        match _numbers(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"):
            case [quota, period] if quota and period:
                cores = min(cores, -(-quota // period))
    return cores


def _memory_quota(root: Path = _ROOT) -> int:
    limits = [_NO_MEMORY_LIMIT]
    for group in _control_groups("memory", root):
        # Above memory.high, the kernel slows the process to a crawl.
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            limits += _numbers(group / name)
        # Under v1 this covers the groups above ours, which a container cannot see.
        limits += map(int, re.findall(_INHERITED_LIMIT, _read(group / "memory.stat"), re.MULTILINE))
    return min(limits)


def _physical_memory() -> int:
    if sys.platform == "win32":
        # MEMORYSTATUSEX is eight words: its own size comes first, and the total second.
        status = (ctypes.c_uint64 * 8)(64)
        total = int(status[1]) if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else 0
    else:
        try:
            total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        except (AttributeError, ValueError, OSError):
            total = 0
    return total if total > 0 else _NO_MEMORY_LIMIT


def _address_space() -> int:
    """What `ulimit -v` and `ulimit -d` allow."""
    if sys.platform == "win32":
        return _NO_MEMORY_LIMIT
    import resource

    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((cap for cap in caps if cap > 0), default=_NO_MEMORY_LIMIT)


def usable_cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    return min(len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1, _core_quota())


@cache
def memory_bytes() -> int:
    return min(_physical_memory(), _memory_quota(), _address_space())


def require_memory(values: int, purpose: str, remedy: Remedy | str) -> None:
    """Refuse first: with overcommit, the allocation would succeed and the process be killed."""
    if 8 * values > memory_bytes():
        raise TooLargeError(
            f"{purpose} needs {8 * values / 1e9:,.1f} GB, "
            f"but there are {memory_bytes() / 1e9:,.1f} GB of memory",
            remedy,
        )


def dense_remedy(size: int) -> list[Remedy]:
    """The advice to use dense arithmetic, if a solve of this size would fit."""
    return [Remedy.DENSE] * (8 * LIVE_MATRICES * size**2 <= memory_bytes())
