"""The command behind `make peers`."""

import argparse
import signal
import sys
from pathlib import Path

from peers.compare import Comparison, Settings
from peers.dataset import DataError, Dataset
from peers.engines import PEERS
from peers.journal import progress
from peers.plot import plot
from peers.race import ROUNDS
from peers.report import Outcome, report
from peers.worker import WorkerError

TUNED = ["release", *PEERS, "qdrant"]
PARTS = [*TUNED, "kernels", "pgvector"]


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser("peers", description="Benchmark pgsindi beside its peers.")
    parser.add_argument("data", nargs="+", type=Path, help="directories of BigANN sparse sets")
    parser.add_argument("--peers", nargs="+", choices=["ours", *PARTS], default=PARTS)
    parser.add_argument("--build-limit", type=float, default=400, help="seconds for a peer's build")
    parser.add_argument("--label", default="", help="a new label takes every timing anew")
    parser.add_argument("--rounds", type=int, default=ROUNDS, help="rounds of each race")
    parser.add_argument("--tune-only", action="store_true", help="tune the peers; time nothing")
    parser.add_argument("--programs", type=Path, required=True, help="where the workers are")
    parser.add_argument("--out", type=Path, required=True, help="where results go")
    arguments = parser.parse_args()
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    return arguments


def main() -> None:
    """Run what is missing, and report all that is known for our present code."""
    arguments = parse_arguments()
    settings = Settings(
        arguments.programs.resolve(), arguments.build_limit, arguments.label, arguments.rounds
    )
    out = arguments.out.resolve()
    sets = [Dataset(directory, out / "sets") for directory in arguments.data]
    if arguments.tune_only:
        for data in sets:
            with Comparison(data, settings) as comparison:
                for part in filter(TUNED.__contains__, arguments.peers):
                    comparison.tune(part)
        return
    outcomes = []
    for data in sets:
        with Comparison(data, settings) as comparison:
            for part in dict.fromkeys(["ours", *arguments.peers]):
                if part != "pgvector" or data is sets[0]:
                    comparison.run(part)
            recorded = {part: comparison.recorded(part) for part in ["ours", *PARTS]}
        outcomes.append(Outcome(data, {part: r for part, r in recorded.items() if r}))
        (out / "report.md").write_text(report(outcomes))
        plot(outcomes, out / "recall.svg", out / "recall.png")
    print(report(outcomes))
    progress(f"wrote report.md, recall.svg and recall.png in {out}")


if __name__ == "__main__":
    # Workers are in sessions of their own, so these signals must unwind to stop them.
    for number in signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, signal.default_int_handler)
    try:
        main()
    except (DataError, WorkerError) as error:
        sys.exit(f"peers: {error}")
    except KeyboardInterrupt:
        sys.exit("peers: interrupted; the same command resumes")
