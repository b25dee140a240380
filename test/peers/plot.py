"""The plot of recall against speed."""

import math
from pathlib import Path

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from peers.engines import KS, OWN_RECALLS, RECALLS
from peers.race import ratios
from peers.report import NAMES, Outcome, shortfall
from peers.survey import target_name

# Colours that stay apart for colour-blind readers, and a marker for each.
STYLES = {
    "ours": ("#0072b2", "o"),
    "release": ("#777777", "v"),
    "paper": ("#d55e00", "s"),
    "vsag": ("#009e73", "^"),
    "seismic": ("#cc79a7", "D"),
    "qdrant": ("#e69f00", "P"),
}
TICKS = *RECALLS, 1


def position(recall: float) -> float:
    """Return a recall's place on the axis: a logit, softened so that 1 has a place."""
    return math.log((recall + 2e-4) / (1 - recall + 2e-4))


def plot(outcomes: list[Outcome], *paths: Path) -> None:
    """Draw a column for each set and a row for each k."""
    figure = Figure(figsize=(max(7, 3.3 * len(outcomes)), 6.6), layout="constrained")
    panels = figure.subplots(len(KS), len(outcomes), squeeze=False, sharex=True, sharey="col")
    for row, k in zip(panels, KS, strict=True):
        for axes, outcome in zip(row, outcomes, strict=True):
            _draw(axes, outcome, k)
            _decorate(axes, f"{outcome.data.name}, {len(outcome.data.base):,} rows, k = {k}")
        row[0].set_ylabel("Queries a second, one thread")
    for axes in panels[-1]:
        axes.set_xlabel("Recall")
    legend = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    figure.legend(handles=list(legend.values()), loc="outside upper center", ncols=4, frameon=False)
    with mpl.rc_context({"svg.hashsalt": "peers", "svg.fonttype": "none"}):
        for path in paths:
            figure.savefig(path, dpi=110, metadata={"Date": None, "Creator": None})


def _draw(axes: Axes, outcome: Outcome, k: int) -> None:
    """Place every speed by its paired ratio to our tuned setting."""

    def line(part: str, name: str, label: str, *, hollow: bool = False) -> int:
        races = outcome.parts[part].get("races", {})
        # Qdrant's one setting is raced against each of ours, and is drawn once.
        recalls = (1,) if part == "qdrant" else OWN_RECALLS
        points = [
            (position(runs[name]["recall"]), outcome.speed(t) * ratios(runs[name], runs["ours"])[0])
            for t in (target_name(k, recall) for recall in recalls)
            if name in (runs := races.get(t, {}))
        ]
        colour, marker = STYLES[part]
        axes.plot(
            [x for x, _ in points],
            [y for _, y in points],
            label=label,
            color=colour,
            marker=marker,
            markersize=5,
            linestyle=":" if hollow else "-",
            markerfacecolor="white" if hollow else colour,
        )
        return len(points)

    line("ours", "ours", "pgsindi, tuned and exact")
    line("ours", "default", "pgsindi, default", hollow=True)
    notes = []
    for part, result in outcome.peers.items():
        if line(part, "peer", NAMES[part]) < (1 if part == "qdrant" else len(RECALLS)):
            notes.append(f"{NAMES[part]} {shortfall(result, k)}")
    axes.text(0.03, 0.03, "\n".join(notes), transform=axes.transAxes, fontsize=8, color="#555")


def _decorate(axes: Axes, title: str) -> None:
    axes.set_title(title, fontsize=10)
    axes.set_yscale("log")
    axes.margins(y=0.12)
    axes.set_xticks([position(tick) for tick in TICKS], [str(tick) for tick in TICKS])
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(labelsize=8)
    axes.grid(color="#e5e5e5")
    axes.spines[["top", "right"]].set_visible(False)
