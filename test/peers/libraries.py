"""The worker for the peers that come as Python packages.

python -m peers.libraries vsag|seismic|qdrant CACHE_DIR DATASET_DIR
"""

import ctypes
import json
import multiprocessing
import os
import shutil
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import numpy as np

from peers.dataset import Matrix
from peers.engines import SEISMIC_SMALL_VOCABULARY, seismic_file
from peers.worker import Params


def timed(call: Callable[[], Any]) -> tuple[Any, dict[str, Any]]:
    """Return a call's result, and its wall and processor time."""
    cpu, start = time.process_time(), time.perf_counter()
    result = call()
    return result, {"seconds": time.perf_counter() - start, "cpu": time.process_time() - cpu}


def build_in_child(name: str, saved: Path, build_and_save: Callable[[], float]) -> float:
    """Have a child process build an index unless it is saved already; return the build's seconds.

    The worker then loads the index, so that its memory holds nothing left over from the build.
    """
    seconds = saved.with_suffix(".seconds")
    if not (saved.exists() and seconds.exists()):
        seconds.unlink(missing_ok=True)
        child = multiprocessing.get_context("fork").Process(
            target=lambda: seconds.write_text(str(build_and_save()))
        )
        child.start()
        child.join()
        if child.exitcode:
            sys.exit(f"{name}'s build ended with status {child.exitcode}")
    return float(seconds.read_text())


class Vsag:
    """VSAG's SINDI."""

    package = "pyvsag"

    def __init__(self) -> None:
        self.module = import_module("pyvsag")
        self.module.set_logger_off()

    def build(self, path: Path, params: Params) -> float:
        """Index a .csr file, and return the seconds that it took."""
        base = Matrix.read(path)
        config = {
            "dtype": "sparse",
            "metric_type": "ip",
            "dim": int(np.diff(base.offsets).max()),
            "index_param": {"term_id_limit": base.columns, "window_size": 60_000, **params},
        }
        self.index = self.module.Index("sindi", json.dumps(config))
        arrays = *self._arrays(base), np.arange(len(base), dtype=np.int64)
        return float(timed(lambda: self.index.build(*arrays))[1]["seconds"])

    def search(self, queries: Matrix, k: int, params: Params) -> dict[str, Any]:
        """Answer a search request."""
        arguments = *self._arrays(queries), k, json.dumps({"sindi": params})
        (ids, _), answer = timed(lambda: self.index.knn_search(*arguments))
        answer["ids"] = ids.ravel().tolist()
        # VSAG leaves the end of a short result unwritten, so a later one must not inherit these.
        ids.fill(-1)
        return answer

    @staticmethod
    def _arrays(rows: Matrix) -> tuple[Any, ...]:
        return rows.offsets.astype(np.uint32), rows.terms.astype(np.uint32), rows.weights.copy()


class Seismic:
    """Seismic, whose number of threads is fixed for the life of a process.

    So a child builds on every core and saves the index, and the worker loads it.
    """

    package = "pyseismic-lsr"

    def __init__(self, cache: Path) -> None:
        self.module = import_module("seismic")
        self.cache = cache

    def build(self, path: Path, params: Params) -> float:
        """Load the index of a .csr file, built if need be; return the seconds of its build."""
        large = Matrix.read(path).columns > SEISMIC_SMALL_VOCABULARY
        kind = self.module.SeismicIndexRawLV if large else self.module.SeismicIndexRaw
        saved = seismic_file(self.cache, params)

        def build_and_save() -> float:
            os.environ["RAYON_NUM_THREADS"] = str(len(os.sched_getaffinity(0)))
            source = self._write(Matrix.read(path), "base")
            index, times = timed(lambda: kind.build(source, **params))
            index.save(str(saved))
            return float(times["seconds"])

        seconds = build_in_child("Seismic", saved, build_and_save)
        os.environ["RAYON_NUM_THREADS"] = "1"
        self.index = kind.load(str(saved))
        return seconds

    def search(self, queries: Matrix, k: int, params: Params) -> dict[str, Any]:
        """Answer a search request."""
        path = self._write(queries, "queries")
        results, answer = timed(
            lambda: self.index.batch_search(path, k, n_knn=0, num_threads=1, **params)
        )
        answer["ids"] = [
            row for hits in results for row in [row for _, row in hits] + [-1] * (k - len(hits))
        ]
        return answer

    def _write(self, rows: Matrix, name: str) -> str:
        path = self.cache / f"seismic-{name}.bin"
        with path.open("wb") as file:
            file.write(len(rows).to_bytes(4, "little"))
            for terms, weights in map(rows.row, range(len(rows))):
                file.write(len(terms).to_bytes(4, "little") + terms.tobytes() + weights.tobytes())
        return str(path)


class Qdrant:
    """Qdrant's sparse index, embedded, in one segment that one thread searches."""

    package = "qdrant-edge-py"
    vector_name = "sparse"
    batch_rows = 10_000

    def __init__(self, cache: Path) -> None:
        self.module = import_module("qdrant_edge")
        self.saved = cache / "qdrant.shard"

    def build(self, path: Path, _: Params) -> float:
        """Load the shard of a .csr file, built if need be; return the seconds of its build."""
        seconds = build_in_child("Qdrant", self.saved, lambda: self._create(Matrix.read(path)))
        self.shard = self.module.EdgeShard.load(str(self.saved))
        return seconds

    def _create(self, base: Matrix) -> float:
        """Write the shard. The seconds leave out the conversion of rows to Python objects."""
        edge = self.module
        shutil.rmtree(self.saved, ignore_errors=True)
        self.saved.mkdir()
        config = edge.EdgeConfig(
            sparse_vectors={self.vector_name: edge.EdgeSparseVectorParams()},
            # The greatest size of a segment is in kB, and is set so that it never binds.
            optimizers=edge.EdgeOptimizersConfig(
                default_segment_number=1, max_segment_size=1 << 30, indexing_threshold=1
            ),
            max_search_threads=1,
            wal_enabled=False,
        )
        shard = edge.EdgeShard.create(str(self.saved), config)
        seconds = 0.0
        for first in range(0, len(base), self.batch_rows):
            vectors = enumerate(self._vectors(base.rows(first, self.batch_rows)), first)
            points = [edge.Point(row, {self.vector_name: vector}) for row, vector in vectors]
            upsert = edge.UpdateOperation.upsert_points(points)
            seconds += timed(partial(shard.update, upsert))[1]["seconds"]
        seconds += timed(shard.optimize)[1]["seconds"]
        shard.flush()
        shard.close()
        return float(seconds)

    def search(self, queries: Matrix, k: int, _: Params) -> dict[str, Any]:
        """Answer a search request."""
        edge = self.module
        requests = [
            edge.SearchRequest(
                edge.Query.Nearest(vector, using=self.vector_name),
                limit=k,
                with_vector=False,
                with_payload=False,
            )
            for vector in self._vectors(queries)
        ]
        results, answer = timed(lambda: list(map(self.shard.search, requests)))
        answer["ids"] = [
            row for hits in results for row in [hit.id for hit in hits] + [-1] * (k - len(hits))
        ]
        return answer

    def _vectors(self, rows: Matrix) -> list[Any]:
        return [
            self.module.SparseVector(terms.tolist(), weights.tolist())
            for terms, weights in map(rows.row, range(len(rows)))
        ]


def main() -> None:
    """Serve the driver."""
    name, cache, directory = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
    # The libraries print, so the answers get a descriptor of their own.
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    engine = Vsag() if name == "vsag" else Seismic(cache) if name == "seismic" else Qdrant(cache)
    queries = Matrix.read(directory / "queries.csr")
    version = f"{engine.package} {metadata.version(engine.package)}"
    print(json.dumps({"version": version}), file=answers)

    seconds = engine.build(directory / "base.csr", json.loads(input()))
    ctypes.CDLL(None).malloc_trim(0)
    print(json.dumps({"seconds": seconds}), file=answers)
    for line in sys.stdin:
        params = json.loads(line)
        batch = queries.rows(params.pop("first"), params.pop("count"))
        print(json.dumps(engine.search(batch, params.pop("k"), params)), file=answers)


if __name__ == "__main__":
    main()
