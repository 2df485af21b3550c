"""The check of arguments that are objects rather than numbers."""

from __future__ import annotations

from typing import TypeVar

from ..errors import InvalidInputError

Kind = TypeVar("Kind")


def instance(value: object, name: str, kind: type[Kind], wanted: str) -> Kind:
    if not isinstance(value, kind):
        raise InvalidInputError(f"{name} must be {wanted}, but its type is {type(value).__name__}")
    return value
