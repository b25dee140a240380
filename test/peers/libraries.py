"""The worker for the peers that come as Python packages.

python -m peers.libraries vsag|seismic CACHE_DIR DATASET_DIR
"""

import ctypes
import json
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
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
        seconds = saved.with_suffix(".seconds")

        def build_and_save() -> None:
            os.environ["RAYON_NUM_THREADS"] = str(len(os.sched_getaffinity(0)))
            seconds.unlink(missing_ok=True)
            source = self._write(Matrix.read(path), "base")
            index, times = timed(lambda: kind.build(source, **params))
            index.save(str(saved))
            seconds.write_text(str(times["seconds"]))

        if not (saved.exists() and seconds.exists()):
            child = multiprocessing.get_context("fork").Process(target=build_and_save)
            child.start()
            child.join()
            if child.exitcode:
                sys.exit(f"Seismic's build ended with status {child.exitcode}")
        os.environ["RAYON_NUM_THREADS"] = "1"
        self.index = kind.load(str(saved))
        return float(seconds.read_text())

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


def main() -> None:
    """Serve the driver."""
    name, cache, directory = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
    # The libraries print, so the answers get a descriptor of their own.
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    engine = Vsag() if name == "vsag" else Seismic(cache)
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
