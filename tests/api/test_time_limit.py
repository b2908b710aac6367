"""`max_time` and Ctrl-C in every stage. Only reading moves the clock here, a second at a time."""

import threading
from concurrent.futures import CancelledError
from types import SimpleNamespace

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fwdesign as fw
from bench.instances import gaussian
from fwdesign.passes.fetch import Lookup
from fwdesign.passes.proposals import Propose
from fwdesign.passes.runner import ThreadRunner
from fwdesign.passes.totals import Count, SecondMoment
from fwdesign.solver.prune import Sift
from fwdesign.solver.scenarios import best_on_pool
from fwdesign.support.watching import observing, watched
from tests import naive
from tests.conftest import write_lake

X = gaussian(6000, 3)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(k=np.arange(6000) % 7)
PATIENCE = 60  # seconds after which a wait for an event has failed


@pytest.fixture
def clock(monkeypatch):
    fake = SimpleNamespace(now=0)
    monkeypatch.setattr("fwdesign.solver.monitor.clock", lambda: fake.now)
    return fake


@pytest.fixture
def slow(monkeypatch, clock, small_pool):
    """Make each block of a task take a second."""

    def slow_down(task):
        call = task.__call__

        def slowly(*arguments):
            clock.now += 1
            return call(*arguments)

        monkeypatch.setattr(task, "__call__", slowly)

    return slow_down


@pytest.fixture
def lake(tmp_path):
    return write_lake(tmp_path / "lake", X, 40, label=True)


@pytest.mark.parametrize(("model", "doing"), [("x0 + x1", "counting"), ("x0 + site", "opening")])
def test_a_huge_filtered_grid(clock, model, doing):
    def allowed(rows):
        clock.now += 1
        return rows["x0"] + rows["x1"] < 2

    cube = fw.grid({f"x{k}": [-1, 1] for k in range(27)}, site=["n", "s"], where=allowed)
    with pytest.raises(fw.InputError, match=f"ran out while {doing}.* Raise max_time"):
        fw.exact(cube, 40, "D", model=model, max_time=5, threads=1)
    assert clock.now < 100


@pytest.mark.parametrize(
    ("call", "task", "doing"),
    [
        (lambda lake, **limit: fw.solve(lake, "I", **limit), SecondMoment, "averaging"),
        (lambda lake, **limit: fw.solve(lake, missing="skip", **limit), Count, "counting"),
        (lambda lake, **limit: fw.evaluate([0, 1, 2], lake, "I", **limit), SecondMoment, "averag"),
        (lambda lake, **limit: fw.solve(X, "I", region=lake, **limit), SecondMoment, "averaging"),
        (fw.enclosing_ball, Propose, "scanning"),
        (fw.enclosing_ellipsoid, Propose, "scanning"),
        (fw.prune, Sift, "scanning"),
    ],
)
def test_a_pass_without_which_there_is_no_result(lake, slow, clock, call, task, doing):
    slow(task)
    with pytest.raises(fw.InputError, match=f"time limit ran out while {doing}"):
        call(lake, max_time=5, threads=1)
    assert clock.now == 8  # The limit, two seconds of overtime, and the block that passed them.


def test_ctrl_c_before_every_point_has_been_seen_is_no_time_limit(lake, slow, clock):
    def interrupted_once(*arguments):
        if clock.now == 0:
            clock.now = 1
            raise KeyboardInterrupt
        return propose(*arguments)

    slow(Propose)
    propose = Propose.__call__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Propose, "__call__", interrupted_once)
        with pytest.raises(KeyboardInterrupt):
            fw.enclosing_ball(lake, threads=1)
    assert clock.now == 4


def test_a_body_is_returned_once_every_point_has_been_seen(lake, slow):
    slow(Propose)
    with pytest.warns(fw.ConvergenceWarning, match="time limit"):
        ball = fw.enclosing_ball(lake, max_time=39, threads=1, memory_limit=0)
    assert np.linalg.norm(X - ball.center, axis=1).max() <= ball.radius


@pytest.mark.parametrize("given", [X, FRAME, dd.from_pandas(FRAME, 3)], ids=type)
def test_time_outside_passes_leaves_small_input_its_design(clock, monkeypatch, given):
    settled = fw.Linear.settled

    def after_a_long_import(*arguments):
        clock.now += 100
        return settled(*arguments)

    monkeypatch.setattr(fw.Linear, "settled", after_a_long_import)
    with pytest.warns(fw.ConvergenceWarning, match="time limit"):
        design = fw.solve(given, fw.Linear(np.eye(3)), columns=[0, 1, 2], max_time=0)
    assert clock.now == 100
    assert design.efficiency_bound <= design.value / fw.solve(X).value


@pytest.mark.parametrize(
    "make",
    [
        lambda stuck: da.from_array(X, (500, 3)).map_blocks(stuck, meta=X[:0]),
        lambda stuck: dd.from_pandas(FRAME, 12).map_partitions(stuck, meta=FRAME[:0]),
        lambda stuck: dd.from_pandas(FRAME, 2).map_partitions(stuck, meta=FRAME[:0]).set_index("k"),
    ],
    ids=["array", "frame", "quantiles"],
)
def test_a_dask_task_that_never_ends(clock, make):
    released, ended = threading.Event(), []

    def stuck(chunk):
        clock.now += 100
        ended.append(released.wait(PATIENCE))
        return chunk

    stuck.__dask_tokenize__ = lambda: id(released)
    try:
        with pytest.raises(fw.InputError, match="time limit ran out"):
            fw.solve(make(stuck), max_time=5, threads=2)
        assert not ended
    finally:
        released.set()


def test_a_cluster_that_never_answers(cluster, clock, monkeypatch):
    from distributed import Event

    def ticking():
        clock.now += 1
        return clock.now

    def stuck(chunk):
        assert Event("released").wait(PATIENCE)
        return chunk

    monkeypatch.setattr("fwdesign.solver.monitor.clock", ticking)
    try:
        with pytest.raises(fw.InputError, match="time limit ran out"):
            fw.solve(da.from_array(X).map_blocks(stuck, meta=X[:0]), client=cluster, max_time=20)
    finally:
        Event("released", cluster).set()


def test_the_look_up_may_run_over_but_not_for_ever(lake, slow, clock):
    slow(Lookup)
    with pytest.warns(fw.ConvergenceWarning, match="time limit ran out while the chosen rows"):
        design = fw.solve(lake, max_time=0.5, threads=1)
    assert (clock.now, design.status) == (3, "optimal")
    assert "row numbers" in design.notes[-1]
    naive.check_certificate(design, X)
    np.testing.assert_array_equal(design.to_pandas()[["c0", "c1", "c2"]], X[design.support])

    design = fw.solve(lake, max_time=len(design.support) - 2, threads=1)
    assert design.to_pandas()["label"].tolist() == [f"r{row}" for row in design.support]


@pytest.mark.parametrize(
    "call",
    [
        lambda lake: fw.solve(lake, model="c0 + c1"),
        lambda lake: fw.exact(lake, 8, model="c0 + c1"),
        fw.enclosing_ball,
    ],
)
def test_ctrl_c_in_the_look_up_keeps_the_result(lake, monkeypatch, tmp_path, call):
    def interrupt(*_):
        raise KeyboardInterrupt

    expected = call(lake).to_pandas()
    monkeypatch.setattr(Lookup, "__call__", interrupt)
    with pytest.warns(fw.ConvergenceWarning, match="Ctrl-C came"):
        result = call(lake)
    result.save(tmp_path / "result.parquet")
    table = fw.load(tmp_path / "result.parquet").to_pandas()
    assert table["row"].tolist() == expected["row"].tolist()
    assert table["c0"].isna().all()
    assert "row" in str(result)


def test_a_watched_loop_reports_to_the_observer_in_force():
    heard = []
    with observing(lambda *report: heard.append(report)):
        assert list(watched("listing", iter("ab"))) == list(watched("reading", "ab")) == ["a", "b"]
    list(watched("unheard", "ab"))
    assert heard[:3] == [("listing", 0, None), ("listing", 1, None), ("listing", 2, 2)]
    assert heard[3:] == [("reading", 0, 2), ("reading", 1, 2), ("reading", 2, 2)]


@pytest.mark.parametrize("threads", [1, 2])
def test_an_abandoned_pass_leaves_a_block_in_the_middle(threads):
    begun, left = threading.Event(), threading.Event()

    class Endless(Count):
        def __call__(self, block, index):
            try:
                for _ in watched("reading", range(100 * PATIENCE)):
                    begun.set()
                    left.wait(0.01)
            except (KeyboardInterrupt, CancelledError):
                left.set()
                raise

    def watch(done):
        if begun.is_set():
            raise KeyboardInterrupt

    runner = ThreadRunner(threads)
    with pytest.raises(KeyboardInterrupt):
        runner.run(Endless(), {0: None, 1: None}, watch)
    assert left.wait(PATIENCE)
    runner.close()


def test_many_footers(lake, clock, monkeypatch):
    from fwdesign.sources.lakes.footers import Footers

    footer = Footers.summary

    def slowly(*arguments):
        clock.now += 1
        return footer(*arguments)

    monkeypatch.setattr(Footers, "summary", slowly)
    with pytest.raises(fw.InputError, match=r"while reading footers \(8 of 40 done\)"):
        fw.solve(lake, max_time=5)


def test_a_finer_rule_for_which_there_is_no_time_is_not_reported(clock, monkeypatch):
    def slowly(*arguments):
        clock.now += 0.1
        return best_on_pool(*arguments)

    monkeypatch.setattr("fwdesign.api.scenarios.best_on_pool", slowly)
    stated = {"family": "logistic", "guess": [0, 1, stats.uniform(0, 2)], "max_time": 1}
    worst = fw.solve(X[:50], "D", robust="worst", **stated).scenarios
    assert (worst.judged, worst.finer, worst.finer_value) == (17, None, None)

    def until_the_limit(record):
        clock.now += record.stage == "certificate"

    assert 0 < fw.solve(X[:50], "D", callback=until_the_limit, **stated).scenarios.judged < 4
