"""Read blocks from users' files."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import NamedTuple

from ..errors import InvalidInputError
from .checks import Block, reporting
from .entries import check_phases
from .formats import explaining_damage, open_file, read_head
from .labels import Labelled, check_model_order, check_order
from .naming import ROLES, block_names
from .nesting import Elements, Fields, Node, descend, listing, load
from .table import READINGS, Table
from .unused import warn_of_unused

__all__ = ["Block", "must_be_square", "read_block", "read_head", "read_model", "split_source"]

_Opener = Callable[[str], Node]


def must_be_square(role: str) -> bool:
    """Whether a block with this role joins levels of one size."""
    return role not in ("boundary_up", "boundary_down")


class _Place(NamedTuple):
    """A part of a file."""

    path: str
    where: str
    node: Node
    reading: str | None = None


class _Holder(NamedTuple):
    """A file or a struct. The full name of each field begins with `prefix`."""

    path: str
    prefix: str
    fields: Fields

    def names_of(self, places: Iterable[_Place]) -> set[str]:
        """The full names of those in this file, however its path was spelled."""
        inside = (place for place in places if os.path.samefile(place.path, self.path))
        return {self.path + place.where[len(place.path) :] for place in inside}


def read_block(source: str, *, square: bool | None = None) -> Block:
    """Read one real, finite, two-dimensional matrix from `path` or `path:NAME`.

    Parameters
    ----------
    source : str
        A file in any format of the command line, with a name if it holds several matrices.
    square : bool, optional
        Whether the block must be square, which settles some doubts about a table.

    Returns
    -------
    ndarray or csr_array
        Sparse stays sparse. Single precision stays single, and all else becomes double.

    Raises
    ------
    InvalidInputError
        For any file that cannot be read, or that could be read in two ways.
    """
    block, labels = _block(_locate_block(source, open_file), square)
    if square is not False:
        check_order(labels)
    return block


def read_model(source: str | None, given: Mapping[str, str] | None = None) -> dict[str, Block]:
    """The blocks of a model by their roles, from a file or a struct that holds them all.

    Parameters
    ----------
    source : str or None
        `path` or `path:NAME`; or None if `given` has all the blocks.
    given : dict, optional
        From roles to the sources of further blocks, which replace those of `source`.

    Returns
    -------
    dict
        From "down", "local", "up" and any "boundary_" roles to matrices, as from `read_block`.

    Raises
    ------
    InvalidInputError
        If a block is missing or cannot be read, or the blocks' labels disagree.
    """
    opened = cache(open_file)
    places = {role: _locate_block(each, opened) for role, each in (given or {}).items()}
    holder = _common_holder(places, opened) if source is None else _locate_model(source, opened)
    used = set() if holder is None else holder.names_of(places.values())
    if holder is not None and source is not None:
        path, prefix, fields = holder
        for role, name in block_names(prefix, fields).items():
            used.add(where := prefix + name)
            if role not in places:
                with explaining_damage(path):
                    places[role] = _Place(path, where, load(where, fields[name]))
    blocks = _blocks(places)
    if holder is not None:
        sizes = {role: block.shape[0] for role, block in blocks.items()}
        warn_of_unused(
            holder.prefix, holder.fields, used, sizes["local"], sizes.get("boundary_local")
        )
    return blocks


def _blocks(places: Mapping[str, _Place]) -> dict[str, Block]:
    # The blocks within a level come first, as their sizes settle a doubt about the others.
    own = {role: _block(place, True) for role, place in places.items() if role.endswith("local")}
    sizes = {role: each.block.shape[0] for role, each in own.items()}
    blocks = {}
    for role, place in places.items():
        square = must_be_square(role)
        phases = sizes.get("local") if square else max(sizes.values(), default=None)
        blocks[role] = own.get(role) or _block(place, square, phases)
    check_model_order(blocks)
    return {role: each.block for role, each in blocks.items()}


def _locate_block(source: str, opened: _Opener) -> _Place:
    path, name = split_source(os.fspath(source))
    where, node, reading = path, opened(path), None
    if name is not None and not (isinstance(node, dict) and name in node):
        before, _, after = name.rpartition(":")
        if after in READINGS:
            name, reading = before or None, after
    if isinstance(node, dict):
        if name is None and len(node) > 1:
            raise InvalidInputError(
                f"{path}: holds several variables ({listing(node)}); "
                f"choose one, as in {path}:{next(iter(node))}"
            )
        with explaining_damage(path):
            where, node = descend(path, node, next(iter(node)) if name is None else name)
    elif name is not None:
        raise InvalidInputError(f"{path}: holds one matrix without a name; leave out :{name}")
    return _Place(path, where, node, reading)


def _block(place: _Place, square: bool | None, phases: int | None = None) -> Labelled:
    _, where, node, reading = place
    if isinstance(node, Elements):
        raise InvalidInputError(node.describe(where))
    if isinstance(node, dict):
        raise InvalidInputError(
            f"{where}: is a struct that holds {listing(node)}; choose a field, as in "
            f"{where}.{next(iter(node), 'NAME')}"
        )
    if isinstance(node, Table):
        with reporting(where):
            return node.block(square, reading, phases)
    if reading:
        raise InvalidInputError(f"{where}: :{reading} applies only to delimited text and sheets")
    check_phases(where, node.shape)
    return Labelled(node)


def _locate_model(source: str, opened: _Opener) -> _Holder:
    path, name = split_source(os.fspath(source))
    where, node = path, opened(path)
    if isinstance(node, dict) and (name is not None or len(node) == 1):
        with explaining_damage(path):
            where, node = descend(path, node, next(iter(node)) if name is None else name)
    if isinstance(node, Elements):
        raise InvalidInputError(f"{node.describe(where)}, for each of --down, --local and --up")
    if not isinstance(node, dict):
        raise InvalidInputError(
            f"{where}: is one matrix, but a model has three; give a .mat, .npz or .xlsx file that "
            "holds them all, or each with --down, --local and --up"
        )
    return _Holder(path, where + (":" if where == path else "."), node)


def _common_holder(places: Mapping[str, _Place], opened: _Opener) -> _Holder | None:
    """The file or struct that the three blocks were picked from, if level 0 may be left in it."""
    if set(places) != set(ROLES) or len({place.path for place in places.values()}) > 1:
        return None
    path = places["local"].path
    names = [place.where[len(path) + 1 :] for place in places.values()]
    if not isinstance(node := opened(path), dict):
        return None
    if all(name in node for name in names):
        return _Holder(path, f"{path}:", node)
    struct, *others = {name.rpartition(".")[0] for name in names}
    if others or not struct:
        return None
    where, node = descend(path, node, struct)
    return _Holder(path, f"{where}.", node) if isinstance(node, dict) else None


def split_source(source: str) -> tuple[str, str | None]:
    """The longest prefix that exists is the path, so that paths and names may hold colons."""
    if not os.path.exists(source):
        for colon in reversed(list(re.finditer(":", source))):
            if os.path.isfile(source[: colon.start()]):
                return source[: colon.start()], source[colon.end() :]
    return source, None
