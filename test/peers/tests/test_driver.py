import json
import math
import sys
import tempfile
import unittest
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np

from peers.dataset import DataError, Dataset, Matrix
from peers.engines import Grid, Peer, axis
from peers.journal import Journal
from peers.race import ROUNDS, Entrant, race, ratios
from peers.survey import walk_ladder
from peers.tune import CHUNK, Goal, Tuner
from peers.worker import Tally, TimeLimitError, Worker, WorkerError


def matrix(rows):
    return Matrix(
        10,
        np.cumsum([0, *map(len, rows)]),
        np.array([term for row in rows for term in row], np.int32),
        np.array([weight for row in rows for weight in row.values()], np.float32),
    )


class WithSet(unittest.TestCase):
    """Row 0 is the best for query 0, and 150 tie behind it. Only row 1 matches query 1."""

    def setUp(self):
        self.dir = Path(self.enterContext(tempfile.TemporaryDirectory()))
        matrix([{0: 3}, {0: 1, 1: 1}, *[{0: 2}] * 150]).write(self.dir / "base.csr")
        matrix([{0: 1}, {1: 1}]).write(self.dir / "queries.csr")
        self.data = Dataset(self.dir, self.dir / "cache")


class DatasetTest(WithSet):
    def test_every_tie_counts_even_past_the_truth(self):
        for row in range(2, 152):
            self.assertEqual(self.data.judge(0, [[row, 0]]), (2, 2))

    def test_worse_repeated_and_invalid_rows_do_not_count(self):
        for row in 1, 0, -1, 152:
            self.assertEqual(self.data.judge(0, [[0, row]]), (1, 2))

    def test_rows_that_score_zero_are_not_wanted(self):
        self.assertEqual(self.data.judge(1, [[1, -1]]), (1, 1))
        self.assertEqual(self.data.judge(1, [[5, 6]]), (0, 1))

    def test_a_head_has_its_own_truth(self):
        self.assertEqual(self.data.head(2, 1).judge(0, [[0, 1]]), (2, 2))

    def test_a_computed_truth_is_kept_for_its_own_queries_only(self):
        ids, scores = self.data.truth
        with mock.patch("peers.dataset.exact_search", side_effect=AssertionError):
            kept = Dataset(self.dir, self.dir / "cache").truth
        np.testing.assert_array_equal(kept[0], ids)
        np.testing.assert_array_equal(kept[1], scores)

        # The same weights on other terms make other queries.
        matrix([{1: 1}, {0: 1}]).write(self.dir / "queries.csr")
        self.assertEqual(Dataset(self.dir, self.dir / "cache").judge(0, [[1], [0]]), (2, 2))

    def test_unsorted_terms_are_refused(self):
        matrix([{0: 1}, {2: 1, 1: 1}]).write(self.dir / "queries.csr")
        with self.assertRaisesRegex(DataError, r"queries\.csr.*sorted"):
            Dataset(self.dir, self.dir / "cache")

    def test_a_truncated_file_is_named(self):
        (self.dir / "truth.gt").write_bytes(bytes(12))
        with self.assertRaisesRegex(DataError, r"truth\.gt"):
            self.data.judge(0, [[0]])
        short = self.dir / "short.csr"
        short.write_bytes((self.dir / "base.csr").read_bytes()[:-4])
        with self.assertRaisesRegex(DataError, r"short\.csr"):
            Matrix.read(short)


class WorkerTest(WithSet):
    def build(self, script, limit=math.inf):
        greet = "import sys; print('{}', flush=True); input(); "
        with Worker([sys.executable, "-c", greet + script], self.data, {}, limit) as worker:
            return worker.built

    def test_a_death_is_explained(self):
        with self.assertRaisesRegex(WorkerError, "status 1: no such kernel"):
            self.build("sys.exit('no such kernel')")

    def test_a_slow_build_is_stopped(self):
        with self.assertRaises(TimeLimitError):
            self.build("sys.stdin.read()", limit=0.1)


class JournalTest(WithSet):
    def test_it_resumes_after_a_cut_line(self):
        path = self.dir / "journal"
        path.write_text(json.dumps([["a"], 1]) + '\n[["b"], {"x')
        self.assertEqual(Journal(path).once(["a"], self.fail), 1)
        self.assertEqual(Journal(path).once(["b"], lambda: 2), 2)
        self.assertEqual(Journal(path).once(["b"], self.fail), 2)


class Model:
    """An engine whose recall and cost are formulas."""

    def __init__(self, calls=None):
        self.calls = [] if calls is None else calls

    def search(self, params, k, first, count):
        self.calls.append((params, first, count))
        knob, dial = params["knob"], params["dial"]
        recall = min(1 - math.exp(-knob * dial / 20), 0.6 + knob / 25)
        seconds = count * (3 * knob + dial) * params.get("mode", 1) / 1e4
        return Tally(count, seconds, seconds, recall * count * k, count * k)


class TunerTest(unittest.TestCase):
    grid = Grid(axis("dial", *range(1, 41)), axis("knob", *range(1, 10)), axis("mode", 1, 0.7))

    def test_a_climb_finds_what_an_exhaustive_search_does(self):
        positions = list(product(range(40), range(9), range(2)))
        for recall, start in product((0.7, 0.9, 0.95), positions[::37]):
            goal, everything = Goal(recall, CHUNK), Tuner(Model(), self.grid, 10)
            tallies = [everything.measure(position, goal) for position in positions]
            tuner = Tuner(Model(), self.grid, 10)
            best = tuner.measure(tuner.climb(start, goal)[0], goal)
            self.assertEqual(best.cost, min(t.cost for t in tallies if t.recall >= recall), start)
            self.assertLess(len(tuner.worker.calls), len(positions) / 8)

    def test_a_setting_is_trimmed_to_its_recall(self):
        tuner = Tuner(Model(), Grid(axis("dial", 4, 8, 16), axis("knob", 9)), 10)
        params, tally = tuner.trim((1, 0, 0), Goal(0.9, CHUNK))
        self.assertEqual(params, {"knob": 9, "dial": 5.5})
        self.assertGreaterEqual(tally.recall, 0.9)

    def test_a_recall_out_of_reach_is_given_up_early(self):
        tuner = Tuner(Model(), self.grid, 10)
        self.assertEqual(tuner.climb((0, 0, 0), Goal(0.9995, 1000)), [])
        self.assertEqual({first for _, first, _ in tuner.worker.calls}, {0})
        self.assertAlmostEqual(tuner.ceiling(100).recall, 0.96)


class LadderTest(unittest.TestCase):
    def walk(self, trial):
        peer = Peer([], axis("rung", *range(10)), 3, None, [{"variant": 1}])
        trials = walk_ladder(
            peer,
            lambda build, *_: {"build": build, "built": {"seconds": 1}, **trial(build["rung"])},
        )
        return [list(trial["build"].values()) for trial in trials]

    def test_it_goes_past_the_best_rung_and_varies_that(self):
        builds = self.walk(
            lambda n: {"best": {"50@0.99": {"cost": 1 + abs(n - 5)}}, "ceilings": []}
        )
        self.assertEqual(builds, [[3], [4], [5], [6], [5, 1]])

    def test_it_prunes_less_while_recall_rises(self):
        builds = self.walk(lambda n: {"best": {}, "ceilings": [{"recall": min(n, 5) / 10}]})
        self.assertEqual(builds, [[3], [4], [5], [6]])

    def test_it_prunes_more_until_a_build_succeeds(self):
        builds = self.walk(lambda n: {"error": "slow"} if n > 1 else {"best": {}, "ceilings": []})
        self.assertEqual(builds, [[3], [2], [1]])


class RaceTest(unittest.TestCase):
    def test_turns_alternate_and_cover_the_queries(self):
        calls = []
        fast, slow = {"knob": 1, "dial": 1}, {"knob": 4, "dial": 4}
        entrants = {"a": Entrant(Model(calls), fast, 2500), "b": Entrant(Model(calls), slow, 625)}
        runs = race(entrants, 10, 1000)
        self.assertAlmostEqual(ratios(runs["a"], runs["b"])[0], 4)
        self.assertEqual(len(runs["a"]["qps"]), ROUNDS)
        self.assertEqual([params for params, _, _ in calls[:4]], [fast, slow, slow, fast])
        covered = {q for p, first, n in calls if p == slow for q in range(first, first + n)}
        self.assertEqual(covered, set(range(1000)))

    def test_a_disturbed_turn_is_taken_again(self):
        class Disturbed(Model):
            def search(self, params, k, first, count):
                self.calls.append(first)
                return Tally(count, 1 if len(self.calls) % 2 else 2, 1)

        runs = race({"a": Entrant(Disturbed(), {}, 1e4)}, 10, 100)
        self.assertEqual(runs["a"]["qps"], [100] * ROUNDS)
