"""BigANN sparse sets, and the one judge of every engine's recall."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

MAX_QUERIES = 1000
TRUTH_DEPTH = 100
# Scores this close, relatively, differ only by the order of a float32 sum.
TIE = 1e-6

Ids = NDArray[np.int32]
Weights = NDArray[np.float32]


class DataError(Exception):
    """A set's file is missing or inconsistent."""


@dataclass(frozen=True)
class Matrix:
    """The rows of a .csr file."""

    columns: int
    offsets: NDArray[np.int64]
    terms: Ids
    weights: Weights

    @classmethod
    def read(cls, path: Path) -> Self:
        """Map a file into memory."""
        if not path.is_file() or path.stat().st_size < 24:
            raise DataError(f"{path} is missing or has no header")
        rows, columns, entries = map(int, np.fromfile(path, "<i8", 3))
        terms = 32 + 8 * rows
        if min(rows, entries) < 1 or path.stat().st_size != terms + 8 * entries:
            raise DataError(f"{path} does not hold the {rows} rows that its header states")
        return cls(
            columns,
            np.asarray(np.memmap(path, "<i8", "r", 24, rows + 1)),
            np.asarray(np.memmap(path, "<i4", "r", terms, entries)),
            np.asarray(np.memmap(path, "<f4", "r", terms + 4 * entries, entries)),
        )

    def write(self, path: Path) -> None:
        """Write a .csr file."""
        header = np.array([len(self), self.columns, len(self.terms)], "<i8")
        with path.open("wb") as file:
            for array in header, self.offsets, self.terms, self.weights:
                array.tofile(file)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def ascends(self) -> bool:
        """Report whether each row's terms are in rising order."""
        falls = np.flatnonzero(self.terms[1:] <= self.terms[:-1]) + 1
        return bool(np.isin(falls, self.offsets).all())

    def row(self, number: int) -> tuple[Ids, Weights]:
        """Return a row's terms and weights."""
        span = slice(self.offsets[number], self.offsets[number + 1])
        return self.terms[span], self.weights[span]

    def rows(self, first: int, count: int) -> "Matrix":
        """Return up to count rows from first on."""
        offsets = self.offsets[first : first + count + 1]
        span = slice(offsets[0], offsets[-1])
        return Matrix(self.columns, offsets - offsets[0], self.terms[span], self.weights[span])


def exact_search(base: Matrix, queries: Matrix) -> tuple[Ids, Weights]:
    """Return each query's best rows and their scores, best first."""
    order = np.argsort(base.terms, kind="stable")
    rows = np.repeat(np.arange(len(base), dtype=np.int32), np.diff(base.offsets))[order]
    weights = base.weights[order]
    lengths = np.bincount(base.terms, minlength=max(base.columns, queries.columns))
    postings = Matrix(len(base), np.concatenate([[0], np.cumsum(lengths)]), rows, weights)

    depth = min(TRUTH_DEPTH, len(base))
    ids = np.empty((len(queries), depth), np.int32)
    scores = np.empty((len(queries), depth), np.float32)
    for query in range(len(queries)):
        sums = np.zeros(len(base))
        for term, weight in zip(*queries.row(query), strict=True):
            holders, values = postings.row(term)
            sums[holders] += values * np.float64(weight)
        best = np.argpartition(-sums, depth - 1)[:depth]
        ids[query] = best[np.argsort(-sums[best])]
        scores[query] = sums[ids[query]]
    return ids, scores


class Dataset:
    """A set's directory, and a directory under cache for what is derived from it."""

    def __init__(self, directory: Path, cache: Path) -> None:
        self.directory = directory.resolve()
        self.name = self.directory.name
        self.base = Matrix.read(directory / "base.csr")
        self.queries = Matrix.read(directory / "queries.csr").rows(0, MAX_QUERIES)
        for name, rows in ("base.csr", self.base), ("queries.csr", self.queries):
            if not rows.ascends():
                raise DataError(f"{directory / name}: the peers need each row's terms sorted")
        digest = hashlib.sha256()
        for array in self.base.offsets, self.base.weights[:100_000], self.queries.weights:
            digest.update(array.tobytes())
        self.cache = cache / f"{self.name}-{digest.hexdigest()[:8]}"
        self.cache.mkdir(parents=True, exist_ok=True)

    def head(self, rows: int, queries: int) -> "Dataset":
        """Return a set of the first rows and queries, with a truth of its own."""
        directory = self.cache / "head"
        directory.mkdir(exist_ok=True)
        self.base.rows(0, rows).write(directory / "base.csr")
        self.queries.rows(0, queries).write(directory / "queries.csr")
        return Dataset(directory, self.cache)

    @cached_property
    def truth(self) -> tuple[Ids, Weights]:
        """Each query's best rows and scores.

        They come from the set's truth.gt if that is deep enough. Otherwise they are computed,
        and kept in the cache for the next run.
        """
        digest = hashlib.sha256(self.queries.offsets.tobytes() + self.queries.terms.tobytes())
        computed = self.cache / f"truth-{digest.hexdigest()[:8]}.gt"
        for path in filter(Path.exists, (self.directory / "truth.gt", computed)):
            words = np.fromfile(path, "<i4")
            count, depth = map(int, words[:2]) if len(words) >= 2 else (0, 0)
            if count < len(self.queries) or len(words) != 2 + 2 * count * depth:
                raise DataError(f"{path} does not hold a truth for each query")
            if depth >= min(TRUTH_DEPTH, len(self.base)):
                ids, scores = words[2:].reshape(2, count, depth)
                return ids, scores.view(np.float32)
        ids, scores = exact_search(self.base, self.queries)
        unfinished = computed.with_suffix(".part")
        unfinished.write_bytes(b"".join(map(bytes, (np.array(ids.shape, "<u4"), ids, scores))))
        unfinished.replace(computed)
        return ids, scores

    def judge(self, first: int, answers: list[list[int]]) -> tuple[int, int]:
        """Return how many rows were found and how many wanted, for the queries from first on.

        Each answer has k row numbers, padded with -1. A row counts if it ties with the k-th
        best. If that scores zero, only the rows above it are wanted: any engine could pad.
        """
        found = wanted = 0
        for query, answer in enumerate(answers, first):
            ids, scores = self.truth[0][query], self.truth[1][query]
            k = min(len(answer), len(scores))
            kth = float(scores[k - 1])
            bar = kth - TIE * abs(kth)
            good = scores > 0 if kth == 0 else scores >= bar
            others = set(answer).difference(ids[good].tolist())
            hits = len(set(answer)) - len(others)
            if good[-1]:  # the tie may go on past the end of the truth
                rows = (row for row in others if 0 <= row < len(self.base))
                hits += sum(self._score(query, row) >= bar for row in rows)
            found += hits
            wanted += min(k, int(good.sum()))
        return found, wanted

    def _score(self, query: int, row: int) -> float:
        (terms, weights), (row_terms, row_weights) = self.queries.row(query), self.base.row(row)
        _, left, right = np.intersect1d(terms, row_terms, return_indices=True)
        return float(weights[left].astype(np.float64) @ row_weights[right])
