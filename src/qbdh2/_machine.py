"""The cores and the memory that this process may use."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path

from .errors import Remedy, TooLargeError

MAX_SIZE = 2**31 - 1


def _control_group(name: str) -> list[int]:
    try:
        return [int(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    except (OSError, ValueError):  # no such limit, or "max"
        return []


@cache
def _core_quota() -> int:
    quota = _control_group("cpu.max")
    return -(-quota[0] // quota[1]) if quota else MAX_SIZE


def usable_cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    return min(len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1, _core_quota())


@cache
def memory_bytes() -> int:
    return min(
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        *_control_group("memory.max"),
        2**62,
    )


def require_memory(values: int, purpose: str, remedy: Remedy | str) -> None:
    """Refuse at once: with overcommit, the allocation would succeed and the process be killed."""
    if 8 * values > memory_bytes():
        raise TooLargeError(
            f"{purpose} needs {8 * values / 1e9:,.1f} GB, "
            f"but there are {memory_bytes() / 1e9:,.1f} GB of memory",
            remedy,
        )
