"""Reproduce the paper's Figure 1, beside a model on which the paper's bound says something.

Writes figure1.png, and the values of the left panel as figure1.csv, with a row for each step.
"""

from __future__ import annotations

import time

import numpy as np
from common import output_options
from matplotlib.figure import Figure

from qbdh2 import decay, gallery, plot

# Level step by phase step. The level falls 19 times as often as it rises.
FALLING_WALK = [[0.02, 0.34, 0.02], [0.3, 0.0, 0.3], [0.0, 0.02, 0.0]]


def main() -> None:
    options = output_options(__doc__)
    size = 200 if options.quick else 1600

    figure = Figure(figsize=(11, 4.4), layout="constrained")
    left, right = (figure.add_subplot(1, 2, place) for place in (1, 2))
    model, start = gallery.random_banded(size), time.perf_counter()
    values = decay.singular_values(model, steps=20)
    print(f"m = {size}: 20 steps in {time.perf_counter() - start:.1f} s")
    print("annulus:", decay.annulus(model))
    print("values above machine precision, by step:", *(values > np.finfo(float).eps).sum(axis=1))
    plot.decay(values, left).set_title(f"Random tridiagonal blocks, m = {size:,}")

    walk = gallery.random_walk(size, FALLING_WALK)
    bound = decay.bound(walk)
    print(bound)
    plot.decay(decay.singular_values(walk, steps=20), right, bound=bound)
    right.set_title(f"A walk with a strong drift, t = {bound.t:.1f}")

    np.savetxt(options.output / "figure1.csv", values, fmt="%.6e", delimiter=",")
    figure.savefig(options.output / "figure1.png", dpi=100)
    print("wrote figure1.png and figure1.csv in", options.output)


if __name__ == "__main__":
    main()
