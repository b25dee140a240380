"""The results as Markdown."""

import os
import platform
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import median

from peers.compare import MAIN_RECALL, SQL_K, Result
from peers.dataset import Dataset
from peers.engines import KS, OWN_RECALLS, RECALLS
from peers.race import ratios
from peers.survey import target_name
from peers.worker import Params, proc_bytes

NAMES = {
    "ours": "pgsindi",
    "release": "last release",
    "paper": "paper_sindi",
    "vsag": "VSAG",
    "seismic": "Seismic",
    "qdrant": "Qdrant",
}


@dataclass(frozen=True)
class Outcome:
    """A set, and the result of each part that was run on it."""

    data: Dataset
    parts: dict[str, Result]

    @property
    def peers(self) -> dict[str, Result]:
        """The results of the other engines that were raced against our index alone."""
        return {part: self.parts[part] for part in NAMES if part in self.parts and part != "ours"}

    def speed(self, target: str) -> float:
        """Return the queries a second of our tuned setting."""
        return float(median(self.parts["ours"]["races"][target]["ours"]["qps"]))


def shortfall(result: Result, k: int) -> str:
    """Say how far a peer got that misses a recall."""
    recalls = [found["recall"] for found in result.get("ceilings", ()) if found["k"] == k]
    limited = any("limit" in trial for trial in result.get("trials", ()))
    if not recalls:
        return "exceeds the build limit" if limited else "failed"
    return f"reaches {max(recalls):.4f}" + (" within the build limit" if limited else "")


def report(outcomes: list[Outcome]) -> str:
    """Return the whole report."""
    rounds = len(outcomes[0].parts["ours"]["races"][target_name(KS[0], 1)]["ours"]["qps"])
    blocks = [
        "# pgsindi beside its peers",
        _machine(outcomes),
        f"Speeds are queries a second on one thread. Each ratio is the median of {rounds} rounds in"
        " which the two took turns; above 1, pgsindi is faster. Compare ratios, since speeds may"
        " have been taken minutes apart. Spare hits are the mean number of rows beyond k that a"
        " search would hand to Postgres, because their scores are too close to tell apart.",
    ]
    for outcome in outcomes:
        base = outcome.data.base
        blocks += [
            f"## {outcome.data.name}",
            f"{len(base):,} rows of {len(base.terms) / len(base):.0f} entries in {base.columns:,}"
            f" dimensions; {len(outcome.data.queries):,} queries.",
            _summary(outcome),
            *_release(outcome),
            *_kernels(outcome),
            *_sql(outcome),
            "### Settings",
            _details(outcome),
            *_builds(outcome),
        ]
    return "\n\n".join(blocks) + "\n"


def _table(header: list[str], rows: Iterable[list[object]]) -> str:
    lines: list[Sequence[object]] = [header, ["---"] * len(header), *rows]
    padded = ([*line, *[""] * (len(header) - len(line))] for line in lines)
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in padded)


def _qps(run: Result) -> str:
    qps = median(run["qps"])
    return f"{qps:,.0f}" if qps >= 100 else f"{qps:.1f}"


def _measures(run: Result) -> list[object]:
    return [f"{run['recall']:.4f}", f"{run['cores']:.2f}", _qps(run)]


def _ratio(left: Result, right: Result, *, spread: bool = False) -> str:
    middle, low, high = ratios(left, right)
    return f"{middle:.2f}×" + (f" ({low:.2f} to {high:.2f})" if spread else "")


def _params(params: Params) -> str:
    return ", ".join(f"{name} {str(value).lower()}" for name, value in params.items())


def _cost(built: Result, prefix: str = "") -> list[object]:
    return [f"{built[prefix + 'seconds']:.1f}", f"{built[prefix + 'bytes'] / 1e6:,.0f}"]


def _machine(outcomes: list[Outcome]) -> str:
    cpu = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = proc_bytes("meminfo", "MemTotal") / 2**30
    facts = {
        "CPU": f"{cpu[1] if cpu else platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB",
        "System": f"{platform.system()} {platform.release()}",
    }
    for outcome in outcomes:
        for part, result in outcome.parts.items():
            for built in (r["built"] for r in (result, *result.get("trials", ())) if "built" in r):
                facts[NAMES.get(part, part)] = built["version"]
    return _table(["What", "Version"], map(list, facts.items()))


def _label(recall: float) -> object:
    return "exact" if recall == 1 else recall


def _summary(outcome: Outcome) -> str:
    rows = []
    races = outcome.parts["ours"]["races"]
    for k, recall in product(KS, OWN_RECALLS):
        target = target_name(k, recall)
        tuned, default = races[target]["ours"], races[target].get("default")
        rows.append(
            [
                k,
                _label(recall),
                f"{outcome.speed(target):,.0f} (recall {tuned['recall']:.4f})",
                f"{tuned['spare']:.2f}",
                f"{_ratio(default, tuned)} (recall {default['recall']:.4f})" if default else "",
                _ratio(tuned, races[target_name(k, 1)]["ours"]) if recall < 1 else "",
                *(_lead(result, k, recall) for result in outcome.peers.values()),
            ]
        )
    header = ["k", "Recall", "pgsindi, tuned", "Spare hits", "Default ÷ tuned", "Tuned ÷ exact"]
    return _table(header + [f"Tuned ÷ {NAMES[part]}" for part in outcome.peers], rows)


def _lead(result: Result, k: int, recall: float) -> str:
    """Return our ratio to a peer. Exact search meets an approximate peer at its highest recall."""
    races = result.get("races", {})
    if runs := races.get(target_name(k, recall)):
        return _ratio(runs["ours"], runs["peer"])
    if recall == 1 and (runs := races.get(target_name(k, RECALLS[-1]))):
        return f"{_ratio(runs['exact'], runs['peer'])} (it at {RECALLS[-1]})"
    return shortfall(result, k) if recall in RECALLS else ""


def _release(outcome: Outcome) -> Iterator[str]:
    result = outcome.parts.get("release")
    if not result or "error" in result:
        return
    rows: list[list[object]] = [
        [
            f"Speed on two threads, k = {k}, recall {MAIN_RECALL}",
            _qps(runs["ours"]),
            _qps(runs["peer"]),
            _ratio(runs["ours"], runs["peer"], spread=True),
        ]
        for k, runs in result["threads"].items()
    ]
    ours, theirs = result["ours_built"], result["built"]
    costs = zip(
        ("Build, s", "Memory, MB"), ("seconds", "bytes"), _cost(ours), _cost(theirs), strict=True
    )
    rows += [[what, *cells, f"{ours[key] / theirs[key]:.2f}×"] for what, key, *cells in costs]
    yield "### Beside the last release"
    yield _table(["What", "pgsindi", "Last release", "pgsindi ÷ last release"], rows)


def _details(outcome: Outcome) -> str:
    rows: list[list[object]] = []
    ours = outcome.parts["ours"]
    for k, recall in product(KS, OWN_RECALLS):
        target = target_name(k, recall)
        for run in ours["races"][target].values():
            cost = _cost(ours["built"])
            rows.append(
                [
                    k,
                    _label(recall),
                    "pgsindi",
                    *_measures(run),
                    "",
                    "",
                    *cost,
                    _params(run["search"]),
                ]
            )
        for part, result in outcome.peers.items():
            if runs := result.get("races", {}).get(target):
                paired = _qps(runs["ours"]), _ratio(runs["ours"], runs["peer"], spread=True)
                params = _params(runs["build"] | runs["peer"]["search"])
                row = *_measures(runs["peer"]), *paired, *_cost(runs["built"]), params
                rows.append([k, _label(recall), NAMES[part], *row])
    header = ["k", "Target", "Engine", "Recall", "Cores busy", "Speed", "pgsindi beside it"]
    return _table([*header, "Ratio (range)", "Build, s", "Memory, MB", "Parameters"], rows)


def _builds(outcome: Outcome) -> Iterator[str]:
    rows: list[list[object]] = []
    for part, result in outcome.peers.items():
        if "error" in result:
            rows.append([NAMES[part], "", "", "", result["error"]])
        for trial in result.get("trials", ()):
            notes = [
                f"k = {found['k']}: recall {found['recall']:.4f} on {found['queries']} queries"
                for found in trial.get("ceilings", ())
            ]
            cost = _cost(trial["built"]) if "built" in trial else ["", ""]
            note = trial.get("error") or "; ".join(notes)
            rows.append([NAMES[part], _params(trial["build"]), *cost, note])
    if rows:
        yield "### Builds tried"
        yield _table(["Engine", "Parameters", "Build, s", "Memory, MB", "Limit met"], rows)


def _kernels(outcome: Outcome) -> Iterator[str]:
    if not (result := outcome.parts.get("kernels")):
        return
    yield f"### Kernels and threads, at recall {MAIN_RECALL}"
    if "error" in result:
        yield f"The worker {result['error']}"
        return
    best = outcome.parts["ours"]["built"]["version"]
    rows: list[list[object]] = [
        [k, best if name == "ours" else name, *_measures(run)]
        + [_ratio(run, runs["ours"], spread=True)] * (name != "ours")
        for k, runs in result["races"].items()
        for name, run in runs.items()
    ]
    rows += [["", kernel, error] for kernel, error in result["errors"].items()]
    yield _table(["k", "pgsindi with", "Recall", "Cores busy", "Speed", "Ratio (range)"], rows)


def _sql(outcome: Outcome) -> Iterator[str]:
    if not (result := outcome.parts.get("pgvector")):
        return
    yield "### Through SQL"
    if "error" in result:
        yield f"The worker {result['error']}"
        return
    built, runs = result["built"], result["race"]
    yield (
        f"The first {result['rows']:,} rows and {result['queries']} queries, k = {SQL_K}, prepared,"
        f" one client. pgsindi is ready {built['hnsw_seconds'] / built['seconds']:.0f}× sooner"
        " than HNSW."
    )
    rows: list[list[object]] = []
    for name, run in runs.items():
        cells = f"{run['recall']:.4f}", _qps(run)
        ratio = _ratio(runs["ours"], run, spread=True)
        if name == "ours":
            rows.append(["pgsindi", *cells, "", *_cost(built), "defaults"])
        elif ef := run["search"].get("ef_search"):
            rows.append([name, *cells, ratio, *_cost(built, "hnsw_"), f"ef_search {ef}"])
        else:
            rows.append([name, *cells, ratio])
    header = ["Engine", "Recall", "Speed", "pgsindi's ratio (range)", "Build, s", "Index, MB"]
    yield _table([*header, "Parameters"], rows)
