"""Draw the images of docs/pictures.md."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from common import output_options
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.sparse import diags_array

from qbdh2 import QBD, gallery, plot


def bursty_queue(size: int) -> QBD:
    """The phase counts the sources that are on, about a third of them. The load is 0.9."""
    on = np.arange(size, dtype=np.float64)
    starts, stops = 0.1 * on[::-1], 0.2 * on
    service = np.full(size, on[-1] / 3 / 0.9)
    local = diags_array(
        [stops[1:], -(starts + stops + on + service), starts[:-1]], offsets=[-1, 0, 1]
    )
    return QBD(down=diags_array(service), local=local, up=diags_array(on))


@contextmanager
def picture(path: Path, width: float, height: float) -> Iterator[Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    yield figure.add_subplot()
    figure.savefig(path, dpi=100)
    print("wrote", path)


def main() -> None:
    options = output_options(__doc__)
    solution = bursty_queue(200 if options.quick else 1600).solve(engine="hodlr")
    with picture(options.output / "partition.png", 6.4, 5.5) as ax:
        plot.partition(solution.G, ax)
    with picture(options.output / "convergence.png", 6.4, 4.2) as ax:
        plot.convergence(solution, ax)
    with picture(options.output / "stationary.png", 6.4, 4.2) as ax:
        plot.stationary(solution.stationary(), ax)
    line = gallery.network([0.7, 0], [1, 0.9], [[0, 1], [0, 0]])
    with picture(options.output / "joint.png", 6.4, 4.2) as ax:
        plot.joint(line.transient((30, (0,))).at(40), ax, counter=0, label="second queue")
    with picture(options.output / "duration.png", 6.4, 4.2) as ax:
        for servers in 4, 5:
            wait = gallery.breakdowns(servers).stationary().waiting_time(servers)
            plot.duration(wait, ax, until=10, label=f"{servers} servers")
    with picture(options.output / "over_time.png", 6.4, 4.2) as ax:
        for agents in 8, 12:
            centre = gallery.erlang_a(agents).transient((40, None))
            plot.over_time(centre.at(np.linspace(0, 10, 51)), ax, label=f"{agents} agents")


if __name__ == "__main__":
    main()
