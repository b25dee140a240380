"""Finds the fastest search parameters of one build that reach a recall."""

import math
from dataclasses import dataclass

from peers.engines import COUNTS, Grid
from peers.worker import Params, Searcher, Tally

Position = tuple[int, int, int]

CHUNK = 50
# A setting within this factor of the best may be slower only by noise.
SLACK = 1.15
CEILING_SECONDS = 5
# A setting is trimmed while it misses less than this share of what its recall allows.
OVERSHOOT = 0.96
TRIM_BISECTIONS = 3


@dataclass(frozen=True)
class Goal:
    """A recall to reach on the first so many queries."""

    recall: float
    queries: int


class Tuner:
    """Searches a grid for one k, and never repeats a measurement."""

    def __init__(self, worker: Searcher, grid: Grid, k: int) -> None:
        self.worker, self.grid, self.k = worker, grid, k
        self._chunks: dict[tuple[Position, int, int], Tally] = {}
        self._top = len(grid.dials) - 1, len(grid.knobs) - 1, len(grid.modes) - 1

    def measure(self, position: Position, goal: Goal, seconds: float = math.inf) -> Tally:
        """Search until the goal is met or out of reach, or the seconds are up."""
        tally = Tally()
        for first in range(0, goal.queries, CHUNK):
            key = position, first, min(CHUNK, goal.queries - first)
            if key not in self._chunks:
                self._chunks[key] = self.worker.search(self.grid.at(*position), self.k, *key[1:])
            tally += self._chunks[key]
            to_come = (goal.queries - tally.queries) * self.k
            if tally.found + to_come < goal.recall * (tally.wanted + to_come):
                break
            if tally.seconds > seconds:
                break
        return tally

    def ceiling(self, queries: int) -> Tally:
        """Measure the most thorough setting, on as many queries as a few seconds allow."""
        return self.measure(self._top, Goal(0, queries), CEILING_SECONDS)

    def bisect(self, start: Position, goal: Goal, bound: float = math.inf) -> Position | None:
        """Turn the dial to the lowest that meets the goal, unless that costs more than bound."""
        dial, knob, mode = start
        end = len(self.grid.dials)
        best = None
        low, high, step = -1, end, 1  # low misses the recall; high meets it, or costs too much
        while high - low > 1:
            position = dial, knob, mode
            first = self.measure(position, Goal(goal.recall, min(CHUNK, goal.queries)))
            too_slow = first.cost > SLACK * bound
            if too_slow and 1 - first.recall > 2 * (1 - goal.recall) and not best:
                return None
            if too_slow:
                high = dial
            elif self.measure(position, goal).recall >= goal.recall:
                high, best = dial, position
            else:
                low = dial
            if high == end:
                dial = min(low + step, end - 1)
            elif low == -1:
                dial = max(high - step, 0)
            else:
                dial = (low + high) // 2
            step *= 2
        return best

    def climb(self, start: Position, goal: Goal, bound: float = math.inf) -> list[Position]:
        """Return the settings found to meet the goal, cheapest first."""
        costs: dict[Position, float] = {}

        def visit(position: Position) -> Position | None:
            """Return the best setting at a knob and a mode, if it rivals the best of all."""
            rival = SLACK * min(costs.values(), default=math.inf)
            if not (found := self.bisect(position, goal, min(bound, rival))):
                return None
            costs[found] = self.measure(found, goal).cost
            return found if costs[found] <= rival else None

        def walk(origin: Position) -> None:
            for direction in 1, -1:
                dial, knob, mode = origin
                while 0 <= (knob := knob + direction) < len(self.grid.knobs):
                    if found := visit((dial, knob, mode)):
                        dial = found[0]
                    elif costs or knob < origin[1] - 1:
                        break

        first = visit(start)
        if not first and bound == math.inf and self.measure(self._top, goal).recall < goal.recall:
            return []
        walk(first or start)
        for mode in range(len(self.grid.modes)):
            best = min(costs, key=costs.__getitem__, default=start)
            if mode != start[2] and ((found := visit((*best[:2], mode))) or not costs):
                walk(found or (*best[:2], mode))
        return sorted(costs, key=costs.__getitem__)

    def confirm(self, start: Position, goal: Goal) -> Position | None:
        """Fit a setting that met the recall on a sample to the goal's queries."""
        found = self.bisect(start, goal)
        # A dial that had to go far up means that the sample misled about the knob too.
        if found and found[0] <= start[0] + 2:
            return found
        return next(iter(self.climb(found or start, goal)), None)

    def trim(self, position: Position, goal: Goal) -> tuple[Params, Tally]:
        """Lower a setting between the grid's points, so that it is not timed at excess recall."""
        params, tally = self.grid.at(*position), self.measure(position, goal)
        for axis, step in (self.grid.knobs, position[1]), (self.grid.dials, position[0]):
            for name, value in axis[step - 1].items() if step else ():
                low = float(value)
                for _ in range(TRIM_BISECTIONS):
                    middle = (low + float(params[name])) / 2
                    middle = round(middle) if name in COUNTS else round(middle, 4)
                    if middle in (low, params[name]) or _is_close(tally, goal):
                        break
                    lower = {**params, name: middle}
                    found = Tuner(self.worker, Grid([lower]), self.k).measure((0, 0, 0), goal)
                    if found.recall >= goal.recall:
                        params, tally = lower, found
                    else:
                        low = middle
        return params, tally


def _is_close(tally: Tally, goal: Goal) -> bool:
    return 1 - tally.recall >= OVERSHOOT * (1 - goal.recall)
