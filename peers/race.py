"""Times engines in alternating turns, so that all meet the same noise."""

import math
from dataclasses import dataclass
from statistics import median
from typing import Any

from peers.worker import Params, Searcher, Tally

ROUNDS = 7
TURN_SECONDS = 0.4
MIN_TURN_QUERIES = 10


@dataclass(frozen=True)
class Entrant:
    """A worker at a setting."""

    worker: Searcher
    params: Params
    qps: float
    """A rough figure, to size its turns."""


def race(entrants: dict[str, Entrant], k: int, queries: int) -> dict[str, Any]:
    """Return each entrant's queries a second in each round, and the cores that it kept busy.

    A turn is all the queries: repeated if they are quick, or the next equal part if slow.
    """
    turns: dict[str, list[Tally]] = {name: [] for name in entrants}
    for number in range(-1, ROUNDS):  # the first round only warms up
        for name, entrant in list(entrants.items())[:: 1 if number % 2 else -1]:
            parts = math.ceil(queries / max(entrant.qps * TURN_SECONDS, MIN_TURN_QUERIES))
            first, end = (queries * (number % parts + edge) // parts for edge in (0, 1))
            tally = entrant.worker.search(entrant.params, k, first, end - first)
            while number >= 0 and tally.seconds < TURN_SECONDS / 4:
                tally += entrant.worker.search(entrant.params, k, first, end - first)
            if number >= 0:
                turns[name].append(tally)
    return {name: _summary(entrants[name].params, tallies) for name, tallies in turns.items()}


def _summary(params: Params, turns: list[Tally]) -> dict[str, Any]:
    total = sum(turns, Tally())
    return {
        "search": params,
        "qps": [turn.qps for turn in turns],
        "cores": total.cpu / total.seconds,
        "recall": total.recall,
    }


def ratios(left: dict[str, Any], right: dict[str, Any]) -> tuple[float, float, float]:
    """Return the median, least and greatest ratio of two entrants' speeds in the same round."""
    paired = [a / b for a, b in zip(left["qps"], right["qps"], strict=True)]
    return median(paired), min(paired), max(paired)
