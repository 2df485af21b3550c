"""The labels of phases as JSON text."""

from __future__ import annotations

import json
from collections.abc import Hashable, Sequence
from enum import Enum
from typing import Any

import numpy as np

from ..errors import InvalidInputError


def _plain(label: object) -> Any:
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, tuple):
        return [_plain(part) for part in label]
    if isinstance(label, frozenset):
        return {"set": sorted(map(_plain, label), key=repr)}
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    if label is None or (isinstance(label, int | float | str) and not isinstance(label, Enum)):
        return label
    raise InvalidInputError(
        f"a phase holds {label!r}, which cannot be saved",
        "use None, numbers, strings, bytes, and tuples or frozensets of these, or pickle the chain",
    )


def _label(plain: Any) -> Hashable:
    if isinstance(plain, list):
        return tuple(map(_label, plain))
    if not isinstance(plain, dict):
        return plain  # type: ignore[no-any-return]
    ((kind, content),) = plain.items()
    return bytes.fromhex(content) if kind == "bytes" else frozenset(map(_label, plain["set"]))


def labels_to_text(labels: Sequence[Hashable]) -> str:
    return json.dumps([_plain(label) for label in labels], separators=(",", ":"))


def labels_from_text(text: str) -> list[Hashable] | None:
    """None unless the text is a list of distinct labels."""
    try:
        labels = _label(json.loads(text))
    except (ValueError, TypeError, KeyError, RecursionError):
        return None
    is_valid = isinstance(labels, tuple) and 0 < len(labels) == len(set(labels))
    return list(labels) if isinstance(labels, tuple) and is_valid else None
