"""Tries a peer's builds, and ranks them for each k and recall."""

import math
from collections.abc import Callable
from itertools import product
from statistics import median
from typing import Any

from peers.dataset import Dataset
from peers.engines import KS, RECALLS, Peer
from peers.journal import Journal, progress
from peers.tune import CHUNK, Goal, Position, Tuner
from peers.worker import Params, Searcher, Tally, TimeLimitError, Worker, WorkerError

Trial = dict[str, Any]

# How many queries tell whether a setting reaches each of RECALLS, by k.
SAMPLES = {10: (100, 100, 200, 400), 50: (50, 50, 100, 200)}
# A build is worth going on from if it comes within this factor of the best at some target.
RIVAL = 1.05
# A setting is abandoned if it misses its recall at this many times the cost of the best build.
HOPELESS = 1.25
# A target is not tried on the rungs beyond one that costs this many times the best.
FALLEN_BEHIND = 1.2
MAX_FAILURES = 3
# The variants are tried on each rung that is the best at one of these.
VARIED_RECALLS = 0.99, 0.95
YARDSTICK: Params = {"beta": 0.5, "gamma": 100}


def target_name(k: int, recall: float) -> str:
    """Return the key of a k and a recall in results."""
    return f"{k}@{recall}"


def ceiling(tuner: Tuner, queries: int) -> dict[str, float]:
    """Return the best recall of a build, to show where it misses a target."""
    tally = tuner.ceiling(queries)
    return {"k": tuner.k, "recall": tally.recall, "queries": tally.queries}


def walk_ladder(peer: Peer, attempt: Callable[[Params, float, Trial | None], Trial]) -> list[Trial]:
    """Try builds outward from the first until they stop gaining, and then the variants.

    attempt gets a build's parameters, a forecast of its seconds, and the last rung on the way.
    """
    trials = [attempt(peer.ladder[peer.start], 0, None)]
    for direction in 1, -1:
        rung, walked = peer.start, trials[:1]
        while 0 <= (rung := rung + direction) < len(peer.ladder):
            if not _goes_on(walked, trials, direction):
                break
            forecast = _forecast(walked) if direction > 0 else 0
            parent = walked[-1] if len(walked) > 1 else None
            walked.append(attempt(peer.ladder[rung], forecast, parent))
            trials.append(walked[-1])

    targets = (target_name(k, recall) for recall in VARIED_RECALLS for k in KS)
    winners = [queue[0] for target in targets if (queue := ranked(trials, target))]
    for winner, change in product(winners, peer.variants):
        build = {**winner["build"], **change}
        if all(trial["build"] != build for trial in trials):
            trials.append(attempt(build, _forecast([winner]), None))
    return trials


def _goes_on(walked: list[Trial], trials: list[Trial], direction: int) -> bool:
    last = walked[-1]
    if "error" in last:
        return (
            direction < 0
            and len(trials) < MAX_FAILURES
            and all("error" in trial for trial in trials)
        )
    if any(rivals(last, trials, target, RIVAL) for target in last["best"]):
        return True
    if direction < 0:
        return False
    # Pruning less may bring a missed recall within reach, if it has helped so far.
    recalls = [min((c["recall"] for c in t["ceilings"]), default=1) for t in walked[-2:]]
    return recalls[-1] < 1 and (len(recalls) < 2 or recalls[1] > recalls[0] + 2e-4)


def _forecast(walked: list[Trial]) -> float:
    """Return the seconds of the next build: they grow as they last did, or else by half."""
    seconds = [float(trial["built"]["seconds"]) for trial in walked[-2:]]
    return seconds[-1] * (seconds[1] / seconds[0] if len(seconds) == 2 else 1.5)


def ranked(trials: list[Trial], target: str) -> list[Trial]:
    """Return the trials that reach a target, fastest first."""
    reaching = [trial for trial in trials if target in trial.get("best", ())]
    return sorted(reaching, key=lambda trial: trial["best"][target]["cost"])


def rivals(trial: Trial, trials: list[Trial], target: str, factor: float) -> bool:
    """Report whether one of the trials reaches a target within a factor of the least cost."""
    return target in trial.get("best", ()) and bool(
        trial["best"][target]["cost"] <= factor * ranked(trials, target)[0]["best"][target]["cost"]
    )


class Survey:
    """Tunes each build of a peer on a sample of the queries.

    Builds are tried minutes apart, so each one's cost is taken relative to a yardstick that
    runs between its searches. That is a fixed setting of the paper's algorithm and not our
    index, so that costs from different runs compare.
    """

    def __init__(self, data: Dataset, peer: Peer, yardstick: Searcher, limit: float) -> None:
        self._data, self._peer, self._yardstick, self._limit = data, peer, yardstick, limit
        self._trials: list[Trial] = []

    def run(self, journal: Journal) -> list[Trial]:
        """Return a trial of each build, from the journal if it has one."""

        def attempt(build: Params, forecast: float, parent: Trial | None) -> Trial:
            trial: Trial | None = journal.get(["trial", build])
            if trial is None or trial.get("limit", math.inf) < self._limit:
                trial = {"build": build, **self._try(build, forecast, parent)}
                # A failure other than the time limit may not recur, so the next run tries again.
                if "error" not in trial or "limit" in trial:
                    journal.put(["trial", build], trial)
            self._trials.append(trial)
            return trial

        return walk_ladder(self._peer, attempt)

    def _try(self, build: Params, forecast: float, parent: Trial | None) -> Trial:
        if forecast > self._limit:
            error = f"not tried: it would take about {forecast:.0f} s, over the time limit"
            return {"error": f"{error} of {self._limit:g} s", "limit": self._limit}
        progress(f"  trying {build}")
        try:
            with Worker(self._peer.command, self._data, build, self._limit) as worker:
                progress(f"    built in {worker.built['seconds']:.1f} s")
                return {"built": worker.built, **self._tune(worker, parent)}
        except WorkerError as error:
            progress(f"    {error}")
            limit = {"limit": self._limit} if isinstance(error, TimeLimitError) else {}
            return {"error": str(error), **limit}

    def _tune(self, worker: Worker, parent: Trial | None) -> Trial:
        queries = len(self._data.queries)
        best: dict[str, Any] = {}
        ceilings = []
        for k in KS:
            tuner = Tuner(worker, self._peer.grid(k), k)
            start = tuner.grid.start
            for recall, sample in zip(RECALLS, SAMPLES[k], strict=True):
                target, goal = target_name(k, recall), Goal(recall, min(sample, queries))
                bound = math.inf
                if leaders := ranked(self._trials, target):
                    leader = leaders[0]["best"][target]
                    if parent and not rivals(parent, self._trials, target, FALLEN_BEHIND):
                        continue
                    start = tuple(leader["position"])
                    bound = HOPELESS * leader["cost"] * self._pace(0).cost
                found = tuner.climb(start, goal, bound)
                if not found and not leaders:
                    ceilings.append(ceiling(tuner, queries))
                    break
                if found:
                    cost, start = self._heat(tuner, found[:2])
                    best[target] = {"cost": cost, "position": start}
        return {"best": best, "ceilings": ceilings}

    def _batch(self, number: int) -> tuple[int, int]:
        """Return the first query and the count of a third of a heat; more for a smaller set."""
        queries = len(self._data.queries)
        count = max(1, min(queries // 3, max(CHUNK, 50_000_000 // len(self._data.base))))
        return number * count % queries, count

    def _pace(self, number: int) -> Tally:
        return self._yardstick.search(YARDSTICK, KS[0], *self._batch(number))

    def _heat(self, tuner: Tuner, positions: list[Position]) -> tuple[float, Position]:
        """Return the fastest of some settings, after its cost in yardsticks."""
        costs: dict[Position, list[float]] = {position: [] for position in positions}
        for number in range(3):
            pace, batch = self._pace(number).cost, self._batch(number)
            for position in positions:
                tally = tuner.worker.search(tuner.grid.at(*position), tuner.k, *batch)
                costs[position].append(tally.cost / pace)
        return min((median(costs[position]), position) for position in positions)
