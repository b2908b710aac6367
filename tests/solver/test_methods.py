"""The paper's methods and starts, limits, and the history."""

import numpy as np
import pytest

import fwdesign as fw
from bench.instances import clusters, gaussian
from fwdesign.numerics.rank import spanning_rows
from tests import naive

METHODS = ["auto", "fw", "away", "best", "multiplicative"]


@pytest.mark.parametrize("eliminate", [True, False])
@pytest.mark.parametrize("init", [None, "kh", "ky", "mv"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_and_start_converges(criterion, method, init, eliminate):
    x = clusters(700, 5)
    design = fw.solve(x, criterion, method=method, init=init, eliminate=eliminate, tol=2e-3)
    assert design.status == "optimal"
    naive.check_certificate(design, x)


@pytest.mark.parametrize("method", ["away", "best"])
def test_algorithm_2_also_levels_the_support(criterion, method):
    x = clusters(3000, 8)
    design = fw.solve(x, criterion, method=method, init="kh", tol=1e-7)
    assert naive.scores(x[design.support], design.information, criterion).min() >= 1 - 1e-7
    history = design.history
    assert min(history.add_steps, history.decrease_steps, history.drop_steps) > 0
    assert history.add_steps + history.decrease_steps + history.drop_steps == design.iterations


def test_algorithm_1_only_adds(criterion):
    design = fw.solve(clusters(300, 5), criterion, method="fw", tol=1e-3)
    assert design.history.add_steps == design.iterations > 100


@pytest.mark.parametrize("method", ["away", "multiplicative"])
def test_elimination_shrinks_what_is_swept(criterion, method):
    x = gaussian(20_000, 5)
    on, off = (fw.solve(x, criterion, method=method, tol=1e-3, eliminate=e) for e in (True, False))
    assert {record.rows for record in off.history} == {20_000}
    assert on.history[-2].rows < 1000
    assert on.value == pytest.approx(off.value, rel=1e-3)


def test_history_is_monotone_and_ends_with_the_certificate(criterion):
    seen = []
    design = fw.solve(clusters(2000, 6), criterion, method="away", callback=seen.append)
    assert seen == list(design.history)
    assert (np.diff([record.value for record in seen]) > -1e-12).all()
    assert (np.diff([record.iteration for record in seen]) >= 0).all()
    assert seen[0].gap > 0.1
    assert seen[-1].gap == pytest.approx(1 / design.efficiency_bound - 1)


def test_ky_is_kumar_and_yildirims_rule():
    x, chosen = gaussian(500, 6), []
    for k in range(6):
        direction = np.linalg.svd(x[chosen, : k + 1])[2][-1] if k else np.ones(1)
        chosen.append(np.abs(x[:, : k + 1] @ direction).argmax())
    assert spanning_rows(x).tolist() == sorted(chosen)


@pytest.mark.filterwarnings("ignore::fwdesign.ConvergenceWarning")
def test_starts_are_the_papers(criterion):
    x = clusters(900, 7)
    kh, ky, mv = (
        fw.solve(x, criterion, method="away", init=init, max_iter=0, eliminate=False)
        for init in ("kh", "ky", "mv")
    )
    np.testing.assert_allclose(kh.weights, np.full(900, 1 / 900))
    np.testing.assert_allclose(ky.weights, np.full(7, 1 / 7))
    assert (
        naive.scores(x, mv.information, "D").max() <= 2 < naive.scores(x, ky.information, "D").max()
    )


@pytest.mark.parametrize("method", ["auto", "away"])
def test_an_earlier_design_is_a_warm_start(small_pool, criterion, method):
    x = gaussian(4000, 5)
    first = fw.solve(x, criterion, tol=1e-8)
    again = fw.solve(x, criterion, method=method, init=first)
    assert again.iterations == 0
    np.testing.assert_allclose(again.weights, first.weights)


def test_an_earlier_design_for_a_smaller_model_still_starts():
    x = gaussian(500, 8)
    design = fw.solve(x, "D", init=fw.solve(x[:, :2], "D"))
    assert design.value == pytest.approx(fw.solve(x, "D").value, rel=1e-6)
    with pytest.raises(fw.InputError, match="only 20 rows"):
        fw.solve(x[:20], init=design)


def interrupt(record):
    if record.iteration >= 2 and record.stage != "certificate":
        raise KeyboardInterrupt


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_iter": 2}, "iteration_limit"),
        ({"max_time": 0}, "time_limit"),
        ({"callback": lambda record: record.iteration >= 2}, "interrupted"),
        ({"callback": interrupt}, "interrupted"),
    ],
)
def test_stopping_early_warns_and_keeps_a_true_bound(
    small_pool, monkeypatch, method, limit, status
):
    monkeypatch.setattr("fwdesign.solver.monitor.GRACE", 600)
    x = clusters(5000, 6)
    with pytest.warns(fw.ConvergenceWarning, match="efficiency is at least") as caught:
        design = fw.solve(x, method=method, **limit)
    assert caught[0].filename == __file__
    assert design.status == status
    assert design.efficiency_bound > 0
    assert "optimal" not in str(design)
    naive.check_certificate(design, x)


def test_rows_never_read_leave_no_bound(small_pool, monkeypatch):
    monkeypatch.setattr("fwdesign.solver.monitor.GRACE", 0)
    with pytest.warns(fw.ConvergenceWarning, match="never read"):
        assert fw.solve(gaussian(5000, 6), max_time=0).efficiency_bound == 0


def test_blocks_are_certified_without_being_read_again(criterion):
    x = gaussian(2_000_000, 3)
    assert fw.solve(x, criterion).passes < 1.1
    assert fw.solve(x, criterion, eliminate=False).passes > 2


def test_prune_leaves_little_more_than_the_support(criterion):
    x = gaussian(100_000, 6)
    rows = fw.prune(x, criterion)
    assert rows.dtype == np.int64
    assert len(rows) < 30
    assert fw.solve(x[rows], criterion).value == pytest.approx(fw.solve(x, criterion).value, 1e-6)
