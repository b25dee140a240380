import json
import sys
from unittest import mock

from peers.compare import Comparison, Settings
from peers.report import Outcome, report
from peers.tests.test_driver import WithSet

# A worker for the set of WithSet. It logs each request, and claims a time that grows with
# the effort. It finds the right rows from an effort of 3 on.
WORKER = """#!{python}
import json, sys
print('{{"version": "fake"}}', flush=True)
input()
memory = b"x" * 1_000_000
print('{{"seconds": {slowness}}}', flush=True)
for line in sys.stdin:
    with open(sys.argv[0] + ".log", "a") as log:
        log.write(line)
    request = json.loads(line)
    k, count, effort = request["k"], request["count"], request.get("effort", 12)
    answers = [[0, *range(2, k + 1)], [1] + [-1] * (k - 1)][request["first"] :][:count]
    ids = [row if effort >= 3 else -1 for answer in answers for row in answer]
    seconds = {slowness} * count * effort / request.get("threads", 1) / 20
    spare = 2 * count * request.get("rescore", 0)
    answer = {{"seconds": seconds, "cpu": seconds, "ids": ids, "spare": spare}}
    print(json.dumps(answer), flush=True)
"""


class ComparisonTest(WithSet):
    def setUp(self):
        super().setUp()
        for name, slowness in ("ours", 1), ("release", 2), ("qdrant", 10):
            (self.dir / name).write_text(WORKER.format(python=sys.executable, slowness=slowness))
            (self.dir / name).chmod(0o755)
        self.enterContext(mock.patch("peers.compare.WARM_UP_SECONDS", 0))
        self.enterContext(mock.patch("peers.compare.progress"))
        self.enterContext(mock.patch("peers.compare.library", lambda n, _: [str(self.dir / n)]))
        self.comparison = self.enterContext(Comparison(self.data, Settings(self.dir, 60, "", 3)))

    def take_requests(self, name):
        log = self.dir / f"{name}.log"
        requests = list(map(json.loads, log.read_text().splitlines()))
        log.unlink()
        return requests

    def test_the_report_has_each_ratio(self):
        parts = "ours", "release", "qdrant"
        for part in parts:
            self.comparison.run(part)
        text = report([Outcome(self.data, {p: self.comparison.recorded(p) for p in parts})])
        for line in (
            "the median of 3 rounds",
            "| 10 | 0.999 | 7 (recall 1.0000) | 2.00 | 0.25× (recall 1.0000) | 4.00× | 2.00× |"
            " 40.00× |",
            "| 50 | exact | 2 (recall 1.0000) | 2.00 |  |  | 2.00× | 10.00× |",
            "| Speed on two threads, k = 10, recall 0.99 | 13.3 | 6.7 | 2.00× (2.00 to 2.00) |",
            "| Build, s | 1.0 | 2.0 | 0.50× |",
        ):
            self.assertIn(line, text)

    def test_both_indexes_are_rescored_from_three_nines_on(self):
        self.comparison.run("ours")
        self.comparison.run("release")
        races = self.comparison.recorded("release")["races"]
        for name in "ours", "peer":
            rescored = [t for t in races if t[:2] == "10" and "rescore" in races[t][name]["search"]]
            self.assertEqual(rescored, ["10@0.999", "10@0.9995", "10@1"])

    def test_a_run_after_tuning_tries_no_other_effort(self):
        self.comparison.tune("release")
        self.assertFalse((self.dir / "ours.log").exists())
        self.assertGreater(len({r["effort"] for r in self.take_requests("release")}), 3)
        self.comparison.run("ours")
        self.comparison.run("release")
        self.assertEqual({r.get("effort") for r in self.take_requests("release")}, {3, None})
