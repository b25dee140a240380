"""The driver's side of a worker: a process that holds one build of one engine."""

import json
import math
import os
import re
import select
import signal
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol, Self

from peers.dataset import Dataset

Params = dict[str, float | str]

# A build is stopped before it leaves the machine less memory than this.
RESERVE_BYTES = 1 << 30


class WorkerError(Exception):
    """A worker died, or was stopped."""


class TimeLimitError(WorkerError):
    """A build took too long."""


@dataclass(frozen=True)
class Tally:
    """What some queries cost and found."""

    queries: int = 0
    seconds: float = 0
    cpu: float = 0
    found: int = 0
    wanted: int = 0
    spare: int = 0
    """The hits beyond k that our index returned, to be ordered by their true scores."""

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @property
    def recall(self) -> float:
        """The share of the wanted rows that was found."""
        return self.found / self.wanted if self.wanted else 1

    @property
    def qps(self) -> float:
        """Queries a second."""
        return self.queries / self.seconds

    @property
    def cost(self) -> float:
        """Processor seconds a query, which other processes disturb less than the clock."""
        return self.cpu / self.queries


class Searcher(Protocol):
    """What tuning and timing need of a worker."""

    def search(self, params: Params, k: int, first: int, count: int) -> Tally:
        """Search for count queries, from number first on."""


def proc_bytes(file: str, field: str) -> int:
    """Return a size that a file under /proc states in kB."""
    match = re.search(rf"^{field}:\s*(\d+) kB", Path("/proc", file).read_text(), re.MULTILINE)
    return int(match[1]) * 1024 if match else 0


class Worker:
    """A context manager. The process starts and builds when it is first needed."""

    def __init__(
        self, command: list[str], data: Dataset, build: Params, limit: float = math.inf
    ) -> None:
        self._command, self._data, self._build, self._limit = command, data, build, limit
        self._log = data.cache / "workers.log"
        self._process: subprocess.Popen[str] | None = None
        self._verdicts: dict[tuple[int, int, int], tuple[int, int]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is None:
            return
        # An idle worker ends with its input. One that is busy is killed, with its children.
        try:
            self._process.communicate(timeout=5)
        except subprocess.TimeoutExpired:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.communicate()

    @cached_property
    def built(self) -> dict[str, Any]:
        """The worker's version, the seconds of its build, and the resident bytes that it added."""
        with self._log.open("a") as log:
            self._process = subprocess.Popen(
                [*self._command, str(self._data.directory)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                start_new_session=True,
            )
        status = f"{self._process.pid}/status"
        greeting = self._ask(None)
        before = proc_bytes(status, "VmRSS")
        answer = self._ask(self._build, self._limit)
        return {**greeting, "bytes": proc_bytes(status, "VmRSS") - before, **answer}

    def search(self, params: Params, k: int, first: int, count: int) -> Tally:
        """Search for count queries, from number first on, and judge the answers."""
        _ = self.built
        answer = self._ask({**params, "k": k, "first": first, "count": count})
        ids = answer["ids"]
        # A race repeats its searches, and judging an answer can take longer than finding it.
        key = first, k, hash(tuple(ids))
        if key not in self._verdicts:
            answers = [ids[i * k : (i + 1) * k] for i in range(count)]
            self._verdicts[key] = self._data.judge(first, answers)
        found, wanted = self._verdicts[key]
        return Tally(count, answer["seconds"], answer["cpu"], found, wanted, answer.get("spare", 0))

    def _ask(self, request: Params | None, limit: float = math.inf) -> dict[str, Any]:
        process = self._process
        assert process and process.stdin and process.stdout
        if request is not None:
            with suppress(BrokenPipeError):  # the missing answer tells more
                print(json.dumps(request), file=process.stdin, flush=True)
        deadline = time.monotonic() + limit
        while not select.select([process.stdout], [], [], 0.25)[0]:
            if time.monotonic() > deadline:
                raise TimeLimitError(f"stopped at the time limit of {limit:g} s")
            if proc_bytes("meminfo", "MemAvailable") < RESERVE_BYTES:
                raise WorkerError("stopped before it used up the machine's memory")
        if not (line := process.stdout.readline()):
            status = process.wait()
            last = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise WorkerError(f"ended with status {status}: {last}")
        return dict(json.loads(line))
