"""Which variables of a file are which blocks of a model."""

from __future__ import annotations

from ..errors import InvalidInputError
from .nesting import Fields, find, listing, plain_name

ROLES = ("down", "local", "up")
_NAMINGS = (ROLES, ("Am1", "A0", "A1"), ("B", "L", "F"))
_BOUNDARY = ("boundary_local", "boundary_up", "boundary_down")


def block_names(prefix: str, fields: Fields) -> dict[str, str]:
    where = prefix[:-1]
    naming = _naming(where, prefix, fields)
    names = {role: find(where, fields, name) for role, name in zip(ROLES, naming, strict=True)}
    names |= {role: find(where, fields, role) for role in _BOUNDARY}
    if naming == ("B", "L", "F") and (level_zero := find(where, fields, "L0")):
        if names["boundary_local"]:
            raise InvalidInputError(
                f"{where}: is ambiguous, with both {level_zero} and {names['boundary_local']}; "
                f"remove one, or name each block: {_options(prefix)}"
            )
        names["boundary_local"] = level_zero
    return {role: name for role, name in names.items() if name}


def _naming(where: str, prefix: str, fields: Fields) -> tuple[str, str, str]:
    present = set(map(plain_name, fields))
    complete = [names for names in _NAMINGS if {name.lower() for name in names} <= present]
    # Beside Am1, an A2 means either a second naming or a chain that jumps two levels.
    if {"a0", "a1", "a2"} <= present and complete in ([], [_NAMINGS[1]]):
        raise InvalidInputError(
            f"{where}: A0/A1/A2 is ambiguous, as A0 is the down block in some toolboxes and the up "
            f"block in others; name each block: --down {prefix}A0 --local {prefix}A1 "
            f"--up {prefix}A2, or with A0 and A2 exchanged"
        )
    if len(complete) > 1:
        raise InvalidInputError(
            f"{where}: is ambiguous, with both {' and '.join(map('/'.join, complete))}; "
            f"name each block: {_options(prefix)}"
        )
    if not complete:
        raise InvalidInputError(
            f"{where}: holds {listing(fields)}, but none of the sets "
            f"{', '.join(map('/'.join, _NAMINGS))} in full; name each block: {_options(prefix)}, "
            f"or a struct that holds them: {prefix}NAME"
        )
    return complete[0]


def _options(prefix: str) -> str:
    return " ".join(f"--{role} {prefix}NAME" for role in ROLES)
