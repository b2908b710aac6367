"""The bounds over choice sets that are not listed, against the score of every set."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwdesign as fw
from fwdesign.models.groups.choice_sets import Profiles
from fwdesign.numerics.metric import Metric
from fwdesign.numerics.stacks import Metrics, whiten_each
from fwdesign.numerics.whitening import whiten
from fwdesign.spaces.choices import tuning
from fwdesign.spaces.choices.bounds import Prover
from fwdesign.spaces.choices.variances import Variances
from tests import naive_choices
from tests import naive_scenarios as naive


def some_metric(n, scenarios, rng):
    rows, weights = rng.normal(size=(n + 2, n * scenarios)), np.full(n + 2, 1 / (n + 2))
    if scenarios == 1:
        return Metric.of(whiten(rows, weights, 1e-6, None))
    whitening = whiten_each(rows, weights, np.full(scenarios, 1 / scenarios))
    return Metrics.of_each(whitening, None, rng.uniform(0.1, 1, (scenarios, n)))


@settings(max_examples=60)
@given(
    size=st.integers(2, 6),
    scenarios=st.sampled_from([1, 1, 3]),
    strength=st.sampled_from([0, 0.5, 3, 15]),
    level=st.sampled_from([0.3, 0.8, 0.99, 1.01]),
    room=st.sampled_from([1, 5, 1000]),
    work=st.sampled_from([0, 1000, 10**9]),
    seed=st.integers(0, 999),
)
def test_no_set_scores_above_a_bound(size, scenarios, strength, level, room, work, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(11, 3)) if seed % 2 else rng.integers(0, 3, (11, 3)).astype(float)
    draws, metric = strength * rng.normal(size=(scenarios, 3)), some_metric(3, scenarios, rng)
    sets, roots = naive_choices.every_set(11, size), metric.root().reshape(scenarios, 3, 3)
    each = naive_choices.information(x, sets, draws)
    scores = np.einsum("kab,kac,ikbc->i", roots, roots, each)
    variances = Variances(Profiles(x[:, :, None], x @ draws.T), metric, range(scenarios))

    with ThreadPoolExecutor(1) as executor, pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "CASES_AT_ONCE", 16)
        patch.setattr(tuning, "WAVE", 2)
        prover, threshold = Prover(variances, size, executor, lambda: True), level * scores.max()
        branched = (
            prover.by_branching(threshold, room, work) if scenarios == 1 else prover.by_balls()
        )
        tried = prover.by_trying_all(threshold, room)
    for found in prover.by_balls(), branched, tried:
        named = set(map(tuple, found.members.tolist()))
        others = [tuple(members) not in named for members in sets.tolist()]
        assert scores[others].max(initial=0) <= prover.at_most(found.bound)
    # Given the means, they are also as low as they can be.
    least = max([threshold, *np.sort(scores)[-room - 1 : -room]])
    assert tried.bound == pytest.approx(least, rel=1e-6)
    if scenarios == 1 and work == 10**9:
        assert branched.bound <= least * (1 + 1e-6)


@pytest.mark.filterwarnings("ignore::fwdesign.ConvergenceWarning")
@pytest.mark.parametrize(
    ("strength", "scenarios", "proof_work"), [(1, 1, 0), (1, 4, 0), (1, 4, 3000), (60, 1, 1e9)]
)
def test_a_weak_search_still_has_a_true_bound(strength, scenarios, proof_work, monkeypatch):
    rng = np.random.default_rng(0)
    x, draws = rng.normal(size=(20, 3)), strength * rng.normal(size=(scenarios, 3))
    options = {"family": "multinomial", "guess": draws}
    optimum = fw.solve(fw.choices(x, 3), "D", **options)
    weak = {"LISTED_ENTRIES": 0, "MOST_ROUNDS": 0, "LEAST_POOL": 0, "PROOF_WORK": proof_work}
    for name, value in weak.items():
        monkeypatch.setattr(tuning, name, value)
    design = fw.solve(fw.choices(x, 3), "D", **options)
    assert design.status == "bound_limit"
    assert design.efficiency_bound <= design.value / optimum.value < 1
    assert "too many to bound closely" in str(design)


def test_sets_too_many_to_have_numbers(tmp_path):
    """At zero no set tells more than one with every level balanced, for which M = I."""
    profiles = fw.grid({f"x{k}": [-1, 1] for k in range(10)})
    sets, options = fw.choices(profiles, 8), {"family": "multinomial", "guess": [0] * 10}
    design = fw.solve(sets, "D", **options)
    assert (design.status, design.value) == ("optimal", pytest.approx(1, rel=1e-6))
    assert design.candidate_count == math.comb(1024, 8)
    assert design.support.tolist() == list(range(len(design.weights)))

    design.save(tmp_path / "sets.parquet")
    assert str(fw.load(tmp_path / "sets.parquet")) == str(design)
    assert fw.evaluate(tmp_path / "sets.parquet", sets, "D", **options).value == pytest.approx(1)
    with pytest.raises(fw.InputError, match="too many to have numbers"):
        fw.evaluate([0, 1, 2], sets, "D", **options)
    for option in {"subject_to": fw.Total("x0", at_most=1)}, {"init": design}, {"method": "fw"}:
        with pytest.raises(fw.InputError, match="needs choice sets that can be listed"):
            fw.solve(sets, "D", **option, **options)


def test_a_search_does_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr(tuning, "LISTED_ENTRIES", 0)
    x, guess = np.random.default_rng(0).normal(size=(30, 4)), [1, -0.5, 0.3, 0]
    options = {"family": "multinomial", "guess": guess}
    one, two = (fw.solve(fw.choices(x, 3), "A", threads=k, **options) for k in (1, 3))
    assert one.to_arrow() == two.to_arrow()
    naive.assert_optimal(one, naive_choices.rows(x, 3, guess), "A")
