"""Times engines in alternating turns, so that all meet the same noise."""

import math
from dataclasses import dataclass
from statistics import median
from typing import Any

from peers.worker import Params, Searcher, Tally

ROUNDS = 7
TURN_SECONDS = 0.4
MIN_TURN_QUERIES = 10
# A turn that had less than this share of a core is taken again, up to TRIES times in all.
BUSY, TRIES = 0.95, 3


@dataclass(frozen=True)
class Entrant:
    """A worker at a setting."""

    worker: Searcher
    params: Params
    qps: float
    """A rough figure, to size its turns."""


def race(
    entrants: dict[str, Entrant], k: int, queries: int, rounds: int = ROUNDS
) -> dict[str, Any]:
    """Return each entrant's queries a second in each round, and the cores that it kept busy.

    A turn is all the queries: repeated if they are quick, or the next equal part if slow.
    """
    turns: dict[str, list[Tally]] = {name: [] for name in entrants}
    for number in range(-1, rounds):  # the first round only warms up
        for name, entrant in list(entrants.items())[:: 1 if number % 2 else -1]:
            parts = math.ceil(queries / max(entrant.qps * TURN_SECONDS, MIN_TURN_QUERIES))
            first, end = (queries * (number % parts + edge) // parts for edge in (0, 1))
            if number < 0:
                entrant.worker.search(entrant.params, k, first, end - first)
            else:
                turns[name].append(_turn(entrant, k, first, end - first))
    return {name: _summary(entrants[name].params, tallies) for name, tallies in turns.items()}


def _turn(entrant: Entrant, k: int, first: int, count: int) -> Tally:
    """Time some queries, and again if something else took the core meanwhile."""
    for _ in range(TRIES):
        tally = Tally()
        while tally.seconds < TURN_SECONDS / 4:
            tally += entrant.worker.search(entrant.params, k, first, count)
        # Through SQL, much of the time is Postgres's and not the worker's.
        if "via" in entrant.params or tally.cpu >= BUSY * tally.seconds:
            break
    return tally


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
