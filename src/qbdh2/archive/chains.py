"""A Chain as named arrays. Its blocks may number thousands, so they share a few long ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .. import _gate
from .._machine import require_memory
from .._types import Indices
from ..blocks.operations import Block, triplets
from ..hmatrix.matrix import HMatrix
from ..markov.description import Description, Stretch
from ..markov.rows import CONTINUOUS, DISCRETE
from ..models.chain import Chain, chain_of, explored
from ..models.checks import check_rates
from ..models.level import MOST_REPEATS
from ..native.states import MOVE, NO_NAME
from .decode import checking, decode_hmatrix
from .encode import encode_block
from .fields import Fields
from .labels import labels_from_text, labels_to_text

_DENSE, _SPARSE, _HIERARCHICAL = range(3)


def encode_chain(chain: Chain) -> dict[str, Any]:
    description, arrays, table = explored(chain), dict[str, Any](), list[tuple[int, ...]]()
    entries = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
    for index, stretch in enumerate(description.stretches):
        for step, block in stretch.moves.items():
            if isinstance(block, HMatrix):
                arrays |= encode_block(f"block.{len(table)}", block)
                table.append((index, step, _HIERARCHICAL, block.shape[1], 0))
            else:
                entries.append(triplets(block))
                kind = _DENSE if isinstance(block, np.ndarray) else _SPARSE
                table.append((index, step, kind, block.shape[1], len(entries[-1][2])))
    rows, cols, values = map(np.concatenate, zip(*entries, strict=True))
    labels, lost = description.labels, description.lost
    if description.move_names:
        arrays |= _encode_named(description)
    if description.is_cut and description.base:
        arrays["base"] = np.int64(description.base)
    return arrays | {
        "content": "chain",
        "time": description.time,
        "cycle": np.int64(description.cycle),
        "cut": description.is_cut,
        "stretches": np.array([(s.length, s.size) for s in description.stretches], np.int64),
        "phases": np.concatenate([s.phases for s in description.stretches]).astype(np.int64),
        "labels": "" if labels is None else labels_to_text(labels),
        "lost": np.empty(0) if lost is None else lost,
        "blocks": np.array(table, np.int64).reshape(-1, 5),
        "blocks.rows": rows,
        "blocks.columns": cols,
        "blocks.values": values,
    }


def _encode_named(description: Description) -> dict[str, Any]:
    named = [np.empty(0, MOVE) if s.named is None else s.named for s in description.stretches]
    named = [own[own["name"] != NO_NAME] for own in named]
    moves, stretches = np.concatenate(named), np.arange(len(named)).repeat(list(map(len, named)))
    return {
        "names": labels_to_text(description.move_names),
        "named": np.column_stack([stretches, moves["source"], moves["name"]]).astype(np.int64),
        "named.rates": moves["rate"],
    }


def _with_named(fields: Fields, description: Description) -> Description:
    names: Any = labels_from_text(str(fields.array("names", "U", 0)))
    _require(fields, names and all(isinstance(n, str) for n in names), "names must list strings")
    table, rates = fields.array("named", "i", 2), fields.array("named.rates", "f", 1)
    _require(fields, table.shape == (len(rates), 3), "named must have a row of three for each rate")
    (indices, rows, numbers), sizes = table.T, np.array([s.size for s in description.stretches])
    is_valid = (table >= 0).all() and (indices < len(sizes)).all() and (np.diff(indices) >= 0).all()
    is_valid = is_valid and (rows < sizes[indices]).all() and (numbers < len(names)).all()
    _require(
        fields, is_valid and ((rates >= 0) & (rates < np.inf)).all(), "a named move is malformed"
    )
    moves = np.zeros(len(rates), MOVE)
    moves["source"], moves["name"], moves["rate"] = rows, numbers, rates
    parts = np.split(moves, indices.searchsorted(np.arange(1, len(sizes))))
    stretches = [s._replace(named=own) for s, own in zip(description.stretches, parts, strict=True)]
    return replace(description, stretches=stretches, move_names=tuple(names))


def _require(fields: Fields, condition: object, cause: str) -> None:
    if not condition:
        raise fields.damaged(cause)


def _pieces(fields: Fields, name: str, kind: str, counts: Indices) -> Iterator[Any]:
    values = fields.array(name, kind, 1)
    fits = (counts >= 0).all() and sum(counts.tolist()) == len(values)
    _require(fields, fits, f"{name} does not have the stated number of entries")
    return iter(np.split(values, np.cumsum(counts)[:-1]))


def _empty_stretches(fields: Fields, labels: list[Any] | None) -> list[Stretch]:
    table = fields.array("stretches", "i", 2)
    _require(fields, table.shape[1] == 2 and len(table), "stretches must have two columns")
    lengths = table[:, 0].tolist()
    _require(fields, min(lengths) > 0 and sum(lengths) <= MOST_REPEATS, "a length is out of range")
    stretches = []
    for length, phases in zip(lengths, _pieces(fields, "phases", "i", table[:, 1]), strict=True):
        limit = len(phases) if labels is None else len(labels)
        is_ascending = (np.diff(np.r_[-1, phases, limit]) > 0).all()
        _require(fields, is_ascending and limit, "the phases of a level are out of order or range")
        stretches.append(Stretch({}, phases, length))
    return stretches


def _block(fields: Fields, kind: int, shape: tuple[int, int], entries: tuple[Any, ...]) -> Block:
    rows, cols, values = entries
    inside = ((rows >= 0) & (rows < shape[0]) & (cols >= 0) & (cols < shape[1])).all()
    _require(
        fields, kind in (_DENSE, _SPARSE) and min(shape) > 0 and inside, "a block is malformed"
    )
    _gate.check_size(shape[1], f"{fields.path}: a block")
    _gate.real_array(values, "blocks.values")
    if kind == _SPARSE:
        return csr_array((values, (rows, cols)), shape)
    require_memory(shape[0] * shape[1], f"{fields.path}: a block", "the file may be damaged")
    block = np.zeros(shape)
    np.add.at(block, (rows, cols), values)
    return block


def decode_chain(fields: Fields) -> Chain:
    time, cycle = fields.word("time", (DISCRETE, CONTINUOUS)), fields.integer("cycle")
    text = str(fields.array("labels", "U", 0))
    labels = labels_from_text(text) if text else None
    _require(fields, labels or not text, "the labels are not a JSON list of distinct phases")
    stretches = _empty_stretches(fields, labels)
    ends = stretches[-cycle:] if cycle else stretches[-1:]
    is_cycle = 0 <= cycle <= len(stretches) and all(s.length == 1 for s in ends[:cycle])
    _require(fields, is_cycle and any(s.size for s in ends), "its last levels are malformed")

    table = fields.array("blocks", "i", 2)
    _require(fields, table.shape[1] == 5, "blocks must have five columns")
    parts = (("rows", "i"), ("columns", "i"), ("values", "f"))
    entries = zip(
        *(_pieces(fields, f"blocks.{n}", kind, table[:, 4]) for n, kind in parts), strict=True
    )
    moves: list[dict[int, Block]] = [{} for _ in stretches]
    stretches = [own._replace(moves=blocks) for own, blocks in zip(stretches, moves, strict=True)]
    for number, (index, step, kind, width, _) in enumerate(table.tolist()):
        is_new = 0 <= index < len(stretches) and step not in stretches[index].moves
        _require(fields, is_new, f"block {number} has no place of its own")
        own, stretch = next(entries), stretches[index]
        if kind == _HIERARCHICAL:
            moves[index][step] = decode_hmatrix(fields, f"block.{number}")
        else:
            with checking(fields, f"block {number}"):
                moves[index][step] = _block(fields, kind, (stretch.size, width), own)

    lost, is_cut = fields.array("lost", "f", 1), fields.flag("cut")
    fits = len(lost) == stretches[-1].size and not (cycle or is_cut) and np.isfinite(lost).all()
    _require(fields, fits or not len(lost), "lost does not fit a last level")
    _require(fields, not (cycle and is_cut), "it is cut, and yet has no end")
    description = Description(stretches, time, cycle, labels, lost if len(lost) else None, is_cut)
    if fields.version >= 3 and "names" in fields:
        description = _with_named(fields, description)
    if fields.version >= 3 and "base" in fields:
        description.base = fields.integer("base")
        _require(fields, is_cut and 0 < description.base < description.top, "base is out of range")
    with checking(fields, "the chain"):
        description.check_shapes()
        check_rates(description)
    return chain_of(description)
