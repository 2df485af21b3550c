"""What a user would run instead on a grid: SciPy on a cut chain, or Storm."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from grids import Grid
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, bicgstab
from scipy.stats import nbinom

LOST = 1e-8


def up_to_total(counters: int, total: int) -> Any:
    """A column for each way to have at most so many customers in all."""
    points = np.zeros((0, 1), np.int32)
    for _ in range(counters):
        room = total + 1 - points.sum(axis=0)
        values = np.arange(room.sum()) - np.repeat(room.cumsum() - room, room)
        points = np.vstack([np.repeat(points, room, axis=1), values.astype(np.int32)])
    return points


def total_for(queues: int, load: float) -> int:
    """The cut that loses 1e-8 of a product form."""
    return int(nbinom.isf(LOST, queues, 1 - load))


def erlang_cox_states(servers: int, top: int) -> Any:
    busy = up_to_total(5, servers)
    full = busy[:, busy.sum(axis=0) == servers]
    levels = np.r_[busy.sum(axis=0), np.arange(servers + 1, top + 1).repeat(full.shape[1])]
    busy = np.hstack([busy, np.tile(full, top - servers)])
    points = np.vstack([levels.repeat(2), np.tile([0, 1], len(levels)), busy.repeat(2, axis=1)])
    return points[:, np.argsort(points[0], kind="stable")]


def kanban_states(tokens: int) -> Any:
    """The two middle cells always hold equally many parts."""
    cell = up_to_total(3, tokens)
    chosen = np.indices((cell.shape[1],) * 4).reshape(4, -1)
    chosen = chosen[:, np.equal(*cell.sum(axis=0)[chosen[1:3]])]
    return np.vstack([cell[:, own] for own in chosen])


def rates_among(grid: Grid, points: Any) -> csr_array:
    """Without the moves that leave these states."""
    shape, size = points.max(axis=1) + 3, points.shape[1]
    keys = np.ravel_multi_index(points + 1, shape)
    order, parts = np.argsort(keys, kind="stable"), []
    keys = keys[order]
    for level, phase, rate, *_ in grid.rule(points[0], tuple(points[1:])):
        wanted = np.ravel_multi_index([own + 1 for own in (level, *phase)], shape, "clip")
        places, rates = keys.searchsorted(wanted).clip(max=size - 1), np.broadcast_to(rate, size)
        (rows,) = ((keys[places] == wanted) & (rates > 0)).nonzero()
        parts.append((rates[rows], rows.astype(np.int32), order[places[rows]].astype(np.int32)))
    rates, rows, cols = map(np.concatenate, zip(*parts, strict=True))
    return csr_array((rates, (rows, cols)), (size, size))


def gauss_seidel(grid: Grid, points: Any, likely: int = 0) -> Any:
    """The probabilities, by BiCGSTAB with a symmetric sweep, and with a likely state drained."""
    from pyamg.relaxation.relaxation import gauss_seidel as sweep

    rates = rates_among(grid, points)
    drain = (np.arange(rates.shape[0]) == likely).astype(float)
    matrix = csr_array((diags_array(rates.sum(axis=1) + drain) - rates).T)

    def smoothed(b: Any) -> Any:
        sweep(matrix, x := np.zeros(len(b)), b, sweep="symmetric")
        return x

    guess = 1e-6 * np.random.default_rng(0).random(len(drain))
    inverse: Any = LinearOperator(matrix.shape, smoothed, dtype=float)
    times = bicgstab(matrix, drain, guess, rtol=1e-10, M=inverse)[0]
    return times / times.sum()


def storm_mean(queues: int, load: float, feedback: float) -> float:
    """Of the first of several queues in line, with Storm's defaults."""
    import stormpy

    total, last = total_for(queues, load), queues - 1
    count = "+".join(f"q{i}" for i in range(queues))
    lines = [f"q{i} : [0..{total}];" for i in range(queues)]
    lines.append(f"<> {count}<{total} -> {load * (1 - feedback)} : (q0'=q0+1);")
    lines += [f"<> q{i}>0 -> 1 : (q{i}'=q{i}-1)&(q{i + 1}'=q{i + 1}+1);" for i in range(last)]
    lines.append(f"<> q{last}>0 -> {1 - feedback} : (q{last}'=q{last}-1);")
    lines += [f"<> q{last}>0 -> {feedback} : (q{last}'=q{last}-1)&(q0'=q0+1);"] * bool(feedback)
    text = "\n".join(["ctmc module line", *lines, 'endmodule rewards "n" true : q0; endrewards'])
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "line.sm")).write_text(text)
        program = stormpy.parse_prism_program(path)
    formulas = stormpy.parse_properties('R{"n"}=? [LRA]', program)
    model = stormpy.build_model(program, formulas)
    return float(stormpy.model_checking(model, formulas[0])[model.initial_states[0]])
