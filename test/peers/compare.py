"""The comparisons on one set. Each ends with a result in its journal, for the report."""

import hashlib
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from pathlib import Path
from typing import Any

from peers.dataset import Dataset
from peers.engines import (
    EF_SEARCH,
    EFFORTS,
    KS,
    OWN_RECALLS,
    PEERS,
    RECALLS,
    Peer,
    library,
    paper,
    seismic_file,
)
from peers.journal import Journal, progress
from peers.race import ROUNDS, Entrant, race, ratios
from peers.survey import Survey, Trial, ceiling, ranked, rivals, target_name
from peers.tune import SLACK, Goal, Tuner
from peers.worker import Params, Searcher, Tally, Worker, WorkerError

Result = dict[str, Any]

# Rounded weights alone can lose 0.001 of recall. So from this recall on, our index returns
# spare hits and the worker orders them by their true scores, as Postgres would.
RESCORED_FROM = 0.999
RESCORED: Params = {"rescore": True}
EXACT: Params = {"recall": 1, **RESCORED}
# Kernels are compared at this recall, and a close second build of a peer is raced too.
MAIN_RECALL = 0.99
WARM_UP_SECONDS = 10
SQL_ROWS, SQL_QUERIES, SQL_K = 100_000, 250, 10


def warm_up(worker: Searcher, settings: list[Params], k: int, queries: int) -> None:
    """Give the recall calibration of some default searches enough queries to converge."""
    deadline = time.monotonic() + WARM_UP_SECONDS
    while time.monotonic() < deadline:
        for params in settings:
            worker.search(params, k, 0, queries)


def rescoring(recall: float) -> Params:
    """Return the parameter that says whether our index's hits are rescored at a recall."""
    return RESCORED if recall >= RESCORED_FROM else {}


def fit_efforts(worker: Searcher, k: int, queries: int) -> dict[str, Params]:
    """Return the least effort of our index for each target, or exact search if none reaches it."""
    start, settings = EFFORTS.start, {}
    for recall in OWN_RECALLS:
        tuner = Tuner(worker, replace(EFFORTS, modes=[rescoring(recall)]), k)
        goal = Goal(recall, queries)
        found = tuner.bisect(start, goal) if recall < 1 else None
        start = found or start
        settings[target_name(k, recall)] = tuner.trim(found, goal)[0] if found else EXACT
    return settings


@dataclass(frozen=True)
class Settings:
    """What the user chose."""

    programs: Path
    """The directory of the compiled workers."""
    limit: float
    """The most seconds for a peer's build."""
    label: str
    """Timings are taken anew for each label."""
    rounds: int = ROUNDS
    """The rounds of each race. Timings are taken anew for each number."""

    def stamp(self, part: str) -> str:
        """Return what a part's timings are filed under, which changes with our code."""
        program = self.programs / ("sql" if part == "pgvector" else "ours")
        digest = hashlib.sha256(program.read_bytes()).hexdigest()[:12]
        return f"{digest} {self.rounds} {self.label}"


class Comparison(ExitStack):
    """Keeps our index of a set alive, and races each peer against it."""

    def __init__(self, data: Dataset, settings: Settings) -> None:
        super().__init__()
        self.data, self.settings, self.queries = data, settings, len(data.queries)
        self.program = str(settings.programs / "ours")
        self.ours = self.enter_context(Worker([self.program], data, {}))
        self.stamp = settings.stamp("ours")
        self._run_race = partial(race, queries=self.queries, rounds=settings.rounds)

    def journal(self, part: str) -> Journal:
        """Open a part's journal."""
        return Journal(self.data.cache / f"{part}.jsonl")

    def recorded(self, part: str) -> Result | None:
        """Return a part's result for our present code, if there is one."""
        result: Result | None = self.journal(part).get(["result", self.settings.stamp(part)])
        return result

    def run(self, part: str) -> None:
        """Do what the journal lacks of a part."""
        progress(f"{self.data.name}: {part}")
        journal, stamp = self.journal(part), self.settings.stamp(part)
        steps = {
            "ours": self._own,
            "release": self._release,
            "qdrant": self._qdrant,
            "kernels": self._kernels,
            "pgvector": self._sql,
        }
        try:
            if part in steps:
                result = journal.once(["timed", stamp], partial(steps[part], journal))
            else:
                result = self._peer(PEERS[part](self.data, self.settings.programs), journal)
        except WorkerError as error:
            if part == "ours":
                raise
            progress(f"  {error}")
            result = {"error": str(error)}
        journal.put(["result", stamp], result)

    def tune(self, part: str) -> None:
        """Do the work on a peer that does not depend on our code, so that a later run is short."""
        progress(f"{self.data.name}: tuning {part}")
        journal = self.journal(part)
        if part == "release":
            with self._release_worker() as worker:
                self._release_efforts(journal, worker)
        elif part == "qdrant":
            with self._qdrant_worker() as worker:
                self._qdrant_passes(journal, worker)
        else:
            self._peer(PEERS[part](self.data, self.settings.programs), journal, timed=False)

    @cached_property
    def _own_races(self) -> Result:
        return dict((self.recorded("ours") or {})["races"])

    def _entrant(self, target: str, name: str) -> Entrant:
        """Return our index as it ran in its own race."""
        run = self._own_races[target][name]
        return Entrant(self.ours, run["search"], max(run["qps"]))

    def _race(self, k: int, entrants: dict[str, tuple[Worker, Params]]) -> Result:
        """Race after a pass over all the queries, which gives each entrant's recall."""
        passes = {name: w.search(p, k, 0, self.queries) for name, (w, p) in entrants.items()}
        return self._race_known(k, self.queries, {n: (*entrants[n], passes[n]) for n in entrants})

    def _race_known(
        self, k: int, queries: int, known: dict[str, tuple[Worker, Params, Tally]]
    ) -> Result:
        """Race settings that have been measured, and keep the recalls of those measurements."""
        entrants = {name: Entrant(w, p, t.qps) for name, (w, p, t) in known.items()}
        runs = self._run_race(entrants, k, queries=queries)
        return {name: {**run, "recall": known[name][2].recall} for name, run in runs.items()}

    def _own(self, _: Journal) -> Result:
        progress(f"  built in {self.ours.built['seconds']:.1f} s")
        races: Result = {}
        for k in KS:
            efforts = fit_efforts(self.ours, k, self.queries)
            defaults = {target_name(k, r): {"recall": r, **rescoring(r)} for r in OWN_RECALLS[:-1]}
            warm_up(self.ours, list(defaults.values()), k, self.queries)
            entrants = {}
            for target, params in efforts.items():
                entrants[f"{target} ours"] = self.ours, params
                if target in defaults:
                    entrants[f"{target} default"] = self.ours, defaults[target]
            # One race for all the recalls, so that any two of them compare round by round.
            races |= _by_target(self._race(k, entrants))
            for target, params in efforts.items():
                spare = self.ours.search(params | RESCORED, k, 0, self.queries).spare
                races[target]["ours"]["spare"] = spare / self.queries
        return {"built": self.ours.built, "races": races}

    def _release_worker(self) -> Worker:
        return Worker([str(self.settings.programs / "release")], self.data, {})

    def _release_efforts(self, journal: Journal, worker: Worker) -> dict[int, dict[str, Params]]:
        fit = partial(fit_efforts, worker, queries=self.queries)
        return {k: journal.once(["efforts", k, RESCORED_FROM], partial(fit, k)) for k in KS}

    def _release(self, journal: Journal) -> Result:
        """Race our index against the last release's, at each recall and on two threads."""
        races: Result = {}
        threads: Result = {}
        with self._release_worker() as worker:
            # Neither index may build while the other does.
            built = {"ours_built": self.ours.built, "built": worker.built}
            progress(f"  built in {worker.built['seconds']:.1f} s")
            for k, efforts in self._release_efforts(journal, worker).items():
                entrants = {}
                for target, params in efforts.items():
                    entrants[f"{target} ours"] = self.ours, self._entrant(target, "ours").params
                    entrants[f"{target} peer"] = worker, params
                for name in "ours", "peer":
                    searcher, params = entrants[f"{target_name(k, MAIN_RECALL)} {name}"]
                    entrants[f"threads {name}"] = searcher, {**params, "threads": 2}
                runs = _by_target(self._race(k, entrants))
                threads[str(k)] = runs.pop("threads")
                races |= {t: {"build": {}, "built": worker.built, **runs[t]} for t in runs}
        return {**built, "races": races, "threads": threads}

    def _qdrant_worker(self) -> Worker:
        return Worker(library("qdrant", self.data), self.data, {}, self.settings.limit)

    def _qdrant_passes(self, journal: Journal, worker: Worker) -> dict[int, Tally]:
        """Return what a pass over all the queries costs and finds, for each k."""

        def search(k: int) -> Result:
            return vars(worker.search({}, k, 0, self.queries))

        return {k: Tally(**journal.once(["pass", k], partial(search, k))) for k in KS}

    def _qdrant(self, journal: Journal) -> Result:
        """Race Qdrant, whose only search is exact, against our index at every recall."""
        races = {}
        with self._qdrant_worker() as worker:
            for k, tally in self._qdrant_passes(journal, worker).items():
                targets = [target_name(k, recall) for recall in OWN_RECALLS]
                entrants = {target: self._entrant(target, "ours") for target in targets}
                runs = self._run_race({**entrants, "peer": Entrant(worker, {}, tally.qps)}, k)
                peer = {**runs.pop("peer"), "recall": tally.recall}
                for target, ours in runs.items():
                    races[target] = {"build": {}, "built": worker.built, "peer": peer, "ours": ours}
            return {"built": worker.built, "races": races}

    def _kernels(self, _: Journal) -> Result:
        races, errors = {}, {}
        with ExitStack() as stack:
            workers = {}
            for kernel in "avx2", "portable":
                command = ["env", f"PGSINDI_KERNEL={kernel}", self.program]
                worker = stack.enter_context(Worker(command, self.data, {}))
                try:
                    progress(f"  {kernel} built in {worker.built['seconds']:.1f} s")
                    workers[kernel] = worker
                except WorkerError as error:
                    errors[kernel] = str(error)
            for k in KS:
                picked = self._entrant(target_name(k, MAIN_RECALL), "ours").params
                entrants = {"ours": (self.ours, picked)}
                entrants |= {kernel: (worker, picked) for kernel, worker in workers.items()}
                entrants["two threads"] = self.ours, {**picked, "threads": 2}
                races[str(k)] = self._race(k, entrants)
        return {"races": races, "errors": errors}

    def _peer(self, peer: Peer, journal: Journal, *, timed: bool = True) -> Result:
        command = paper(self.data, self.settings.programs).command
        with Worker(command, self.data, {"alpha": 1}) as yardstick:
            trials = Survey(self.data, peer, yardstick, self.settings.limit).run(journal)

        queues = {target: ranked(trials, target_name(*target)) for target in product(KS, RECALLS)}
        ceilings = [found for trial in trials for found in trial.get("ceilings", ())]
        races: Result = {}
        finalists = []
        while queues := {target: queue for target, queue in queues.items() if queue}:
            trial = next(iter(queues.values()))[0]
            finalists.append(trial["build"])
            with Worker(peer.command, self.data, trial["build"]) as worker:
                tuners = {k: Tuner(worker, peer.grid(k), k) for k in KS}
                for k, recall in [target for target in queues if queues[target][0] is trial]:
                    name, queue = target_name(k, recall), queues[k, recall]
                    outcome = self._confirm(journal, queue.pop(0), tuners[k], recall)
                    if timed and "ceiling" not in outcome:
                        outcome = self._final(journal, trial["build"], worker, outcome, k, recall)
                    if "ceiling" in outcome:  # missed on all the queries: on to the next build
                        ceilings.append(outcome["ceiling"])
                    elif name in races:
                        if timed:
                            races[name] = min(races[name], outcome, key=_our_lead)
                        queue.clear()
                    else:
                        races[name] = outcome
                        close = (t for t in queue[:1] if rivals(t, trials, name, SLACK))
                        queue[:] = close if recall == MAIN_RECALL else []

        for trial in trials:
            if trial["build"] not in finalists:
                seismic_file(self.data.cache, trial["build"]).unlink(missing_ok=True)
        return {"trials": trials, "races": races, "ceilings": ceilings}

    def _confirm(self, journal: Journal, trial: Trial, tuner: Tuner, recall: float) -> Result:
        """Choose a build's search parameters on all the queries, or find its best recall."""
        target = target_name(tuner.k, recall)

        def confirm() -> Result:
            goal = Goal(recall, self.queries)
            if found := tuner.confirm(tuple(trial["best"][target]["position"]), goal):
                params, tally = tuner.trim(found, goal)
                return {"search": params, "tally": vars(tally)}
            return {"ceiling": ceiling(tuner, self.queries)}

        return dict(journal.once(["confirmed", trial["build"], target], confirm))

    def _final(
        self,
        journal: Journal,
        build: Params,
        worker: Worker,
        setting: Result,
        k: int,
        recall: float,
    ) -> Result:
        """Race a build at its confirmed setting."""
        target = target_name(k, recall)

        def run() -> Result:
            progress(f"  timing {target}: {build} {setting['search']}")
            tally = Tally(**setting["tally"])
            entrants = {"peer": Entrant(worker, setting["search"], tally.qps)}
            entrants["ours"] = self._entrant(target, "ours")
            if recall == RECALLS[-1]:
                entrants["exact"] = self._entrant(target_name(k, 1), "ours")
            runs = self._run_race(entrants, k)
            runs["peer"]["recall"] = tally.recall
            return {"build": build, "built": worker.built, **runs}

        return dict(journal.once(["race", self.stamp, build, target], run))

    def _sql(self, journal: Journal) -> Result:
        data = self.data.head(SQL_ROWS, SQL_QUERIES)
        queries = len(data.queries)
        with Worker([str(self.settings.programs / "sql")], data, {}) as worker:
            progress(f"  HNSW built in {worker.built['hnsw_seconds']:.0f} s")
            grid = EF_SEARCH
            tuner = Tuner(worker, grid, SQL_K)
            ours: Params = {"via": "pgsindi"}
            warm_up(worker, [ours], SQL_K, queries)
            entrants = {"ours": (worker, ours, worker.search(ours, SQL_K, 0, queries))}

            # Each build of the graph differs, so the last run's settings are only where to start.
            start = grid.start
            for recall in RECALLS[:-1]:
                hint = journal.get(["ef_search", recall]) or start
                found = tuner.bisect((hint[0], 0, 0), Goal(recall, queries))
                start = found or (len(grid.dials) - 1, 0, 0)
                journal.put(["ef_search", recall], start)
                tally = tuner.measure(start, Goal(0, queries))
                name = f"HNSW for {recall}" if found else f"HNSW, short of {recall}"
                entrants[name] = worker, grid.at(*start), tally
                if not found:
                    break
            scan: Params = {"via": "scan"}
            entrants["Scan"] = worker, scan, worker.search(scan, SQL_K, 0, min(queries, 10))
            runs = self._race_known(SQL_K, queries, entrants)
            return {"rows": len(data.base), "queries": queries, "built": worker.built, "race": runs}


def _by_target(runs: Result) -> Result:
    """Group the runs of a race whose entrants are named by a target, a space and an engine."""
    groups: Result = {}
    for entrant, run in runs.items():
        target, name = entrant.split()
        groups.setdefault(target, {})[name] = run
    return groups


def _our_lead(runs: Result) -> float:
    return ratios(runs["ours"], runs["peer"])[0]
