"""The gallery's models, each with its parameters chosen so that only a size is left to give."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable

from scipy.sparse import eye_array

from .. import _gate, gallery
from ..models.qbd import QBD

DEFAULT_SIZE = 200

_ARRIVAL, _SERVICE, _ROUTING = (1.0, 1.0), (2.0, 2.0), (0.4, 0.4)
_WALK = ((0.15, 0.15, 0.10), (0.15, 0.10, 0.10), (0.10, 0.10, 0.05))
_ERLANG_LOAD = 0.8


def _jackson(size: int, options: Namespace) -> QBD:
    return gallery.jackson(size, _ARRIVAL, _SERVICE, _ROUTING)


def _random_banded(size: int, options: Namespace) -> QBD:
    chosen = {"bandwidth": options.bandwidth, "seed": options.seed}
    return gallery.random_banded(size, **{k: v for k, v in chosen.items() if v is not None})


def _random_walk(size: int, options: Namespace) -> QBD:
    return gallery.random_walk(size, _WALK)


def _erlang_arrivals(size: int, options: Namespace) -> QBD:
    """Arrivals that pass through `size` stages, and exponential service at rate 1."""
    _gate.check_size(size, "the model")
    rate = _ERLANG_LOAD * size
    stages = rate * (eye_array(size, k=1) - eye_array(size))
    arrivals = rate * eye_array(size, k=1 - size)
    return gallery.map_map_1(arrival=(stages, arrivals), service=(-1.0, 1.0))


EXAMPLES: dict[str, Callable[[int, Namespace], QBD]] = {
    "jackson": _jackson,
    "random_banded": _random_banded,
    "random_walk": _random_walk,
    "map_map_1": _erlang_arrivals,
}


def example_model(options: Namespace) -> QBD:
    """The model of --example."""
    return EXAMPLES[options.example](options.size or DEFAULT_SIZE, options)


def exact_mean_level(options: Namespace) -> float | None:
    """The Jackson example's product form, unless the cut of the second queue changes the mean."""
    if options.example != "jackson" or options.top is not None:
        return None
    (l1, l2), (mu1, mu2), (p, q) = _ARRIVAL, _SERVICE, _ROUTING
    first, second = (l1 + q * l2) / ((1 - p * q) * mu1), (l2 + p * l1) / ((1 - p * q) * mu2)
    size = options.size or DEFAULT_SIZE
    # The second queue is full with a probability of about second ** size.
    return first / (1 - first) if second**size < _gate.ROUNDOFF else None
