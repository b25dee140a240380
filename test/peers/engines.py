"""The engines and their grids."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from peers.dataset import Dataset
from peers.worker import Params

KS = (10, 50)
# The recalls that the peers are tuned for.
RECALLS = (0.9, 0.95, 0.99, 0.9995)
# The recalls that our index is tuned for. A recall of 1 stands for its exact search.
OWN_RECALLS = (0.9, 0.95, 0.99, 0.999, 0.9995, 1)
SEISMIC_SMALL_VOCABULARY = 1 << 16
# The search parameters that take whole numbers.
COUNTS = frozenset({"gamma", "n_candidate", "query_cut"})


@dataclass(frozen=True)
class Grid:
    """Search parameters. Along both dials and knobs, recall and time rise."""

    dials: Sequence[Params]
    """Bisected for the first that reaches a recall."""
    knobs: Sequence[Params] = field(default_factory=lambda: [{}])
    """Walked, with a bisection at each, for as long as the time falls."""
    modes: Sequence[Params] = field(default_factory=lambda: [{}])
    """In no order."""
    start: tuple[int, int, int] = (0, 0, 0)
    """The dial, knob and mode to try first."""

    def at(self, dial: int, knob: int, mode: int) -> Params:
        """Return the parameters at a position."""
        return {**self.knobs[knob], **self.dials[dial], **self.modes[mode]}


@dataclass(frozen=True)
class Peer:
    """An engine to tune."""

    command: list[str]
    ladder: Sequence[Params]
    """Builds, from the one that prunes most to the one that prunes least."""
    start: int
    """The rung to try first."""
    grid: Callable[[int], Grid]
    """The search parameters for a k."""
    variants: Sequence[Params] = ()
    """Changes to try on the best rung."""


def axis(name: str, *values: float) -> list[Params]:
    """Return a parameter at each of some values."""
    return [{name: value} for value in values]


def candidates(name: str, k: int) -> list[Params]:
    """Return the numbers of rows to reorder, up to VSAG's limit of 500 k."""
    factors = 1, 1.2, 1.4, 1.7, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 25, 30, 40, 50
    return axis(name, *(round(k * factor) for factor in (*factors, 70, 100, 150, 250, 500)))


def paper(_: Dataset, programs: Path) -> Peer:
    """The paper's algorithm."""
    shares = 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9
    betas = axis("beta", *shares[:-2], 0.75, 0.8, 0.85, 0.9, 0.95, 1)
    return Peer(
        [str(programs / "paper_sindi")],
        axis("alpha", *shares, 1),
        start=len(shares),
        grid=lambda k: Grid(candidates("gamma", k), betas, start=(6, 8, 0)),
    )


def vsag(data: Dataset, _: Path) -> Peer:
    """VSAG's SINDI. Its authors suggest pruning 0.4 of a row, or nothing and no reordering."""
    ratios = 0.9, 0.8, 0.7, 0.55, 0.4, 0.25, 0.1, 0
    cuts = axis("query_prune_ratio", 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0)
    modes = axis("use_term_lists_heap_insert", False, True)
    return Peer(
        library("vsag", data),
        [{"doc_prune_ratio": ratio, "use_reorder": True} for ratio in ratios],
        start=len(ratios) - 1,
        grid=lambda k: Grid(candidates("n_candidate", k), cuts, modes, start=(6, 6, 0)),
        variants=[{"use_quantization": True}, {"doc_prune_ratio": 0, "use_reorder": False}],
    )


def seismic(data: Dataset, _: Path) -> Peer:
    """Seismic. The first rung and the variant are its authors' for MS MARCO, scaled by rows."""
    postings = max(8, round(3000 * len(data.base) / 8_841_823))
    shape: Params = {"centroid_fraction": 0.1, "summary_energy": 0.4, "max_fraction": 6}
    factors = (
        1.5,
        1.3,
        1.2,
        1.1,
        1.05,
        1,
        0.95,
        0.9,
        0.85,
        0.8,
        0.75,
        0.7,
        0.65,
        0.6,
        0.5,
        0.4,
        0.2,
        0,
    )
    cuts = axis("query_cut", 1, 2, 3, 4, 5, 6, 8, 10, 14, 20, 30, 50, 200)
    grid = Grid(axis("heap_factor", *factors), cuts, axis("sorted", True, False), start=(9, 7, 0))
    return Peer(
        library("seismic", data),
        [{"n_postings": round(postings * 2.0**rung), **shape} for rung in range(-3, 10)],
        # In a large vocabulary the cap on a list does the pruning, so the lists must be longer.
        start=6 if data.base.columns > SEISMIC_SMALL_VOCABULARY else 3,
        grid=lambda _: grid,
        variants=[{"centroid_fraction": 0.2, "summary_energy": 0.5}],
    )


def library(name: str, data: Dataset) -> list[str]:
    """Return the command of a worker for a Python package."""
    return [sys.executable, "-m", "peers.libraries", name, str(data.cache)]


def seismic_file(cache: Path, build: Params) -> Path:
    """Return where a build of Seismic is saved."""
    return cache / f"seismic-{'-'.join(map(str, build.values()))}.index"


PEERS = {"paper": paper, "vsag": vsag, "seismic": seismic}
EFFORTS = Grid(axis("effort", *(tenths / 10 for tenths in range(10, 101))), start=(30, 0, 0))
EF_SEARCH = Grid(
    axis("ef_search", 10, 20, 40, 60, 80, 100, 130, 160, 200, 250, 320, 400, 500, 640, 800, 1000),
    modes=[{"via": "hnsw"}],
    start=(8, 0, 0),
)
