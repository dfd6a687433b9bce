import numpy as np
import pytest

import wcmdp
from examples.benchmarks.models import queue
from tests.support import REFERENCE, load, simulate
from wcmdp.single_arm import whittle

markovianbandit = pytest.importorskip("markovianbandit")


def sparse_bandit(seed):
    """Nearly deterministic moves, among which arms that are not indexable are common."""
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet(np.full(4, 0.1), size=(4, 2)) + 1e-3
    return wcmdp.RestlessBandit(moves, rng.random((4, 2)), normalize=True)


@pytest.mark.parametrize("name", ["conveyor8", "cycle3", "random8"])
def test_reference_indices(name):
    expected = REFERENCE[name]["whittle_indices"]
    assert wcmdp.whittle_indices(load(name)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("discount", [1, 0.9])
def test_indices_and_indexability_agree_with_markovianbandit(discount):
    verdicts = []
    for model in map(sparse_bandit, range(300)):
        theirs = markovianbandit.restless_bandit_from_P0P1_R0R1(
            *model.transitions.transpose(1, 0, 2), *model.rewards.T
        )
        model = model.replace(criterion=wcmdp.Discounted(discount)) if discount < 1 else model
        verdicts.append(bool(theirs.is_indexable(discount=discount)))
        assert wcmdp.is_indexable(model) == verdicts[-1]
        if verdicts[-1]:
            expected = theirs.whittle_indices(discount=discount)
            assert wcmdp.whittle_indices(model) == pytest.approx(expected, rel=1e-6, abs=1e-8)
        else:
            with pytest.raises(wcmdp.ModelError, match="not indexable"):
                wcmdp.Whittle(model)
    assert set(verdicts) == {True, False}


def test_with_no_effect_on_the_future_the_index_is_the_extra_reward():
    allowed = [[True, True], [True, True], [True, False]]
    model = wcmdp.RestlessBandit(
        np.full((3, 2, 3), 1 / 3), [[0, 2], [1, 3], [0, 9]], allowed=allowed
    )
    assert wcmdp.whittle_indices(model) == pytest.approx([2, 2, -np.inf])


@pytest.mark.parametrize("discount", [1, 0.9])
def test_updates_agree_with_solving_afresh(discount, monkeypatch):
    allowed = np.column_stack([np.ones(90), np.arange(90) % 7 > 0])
    base = wcmdp.instances.random_bandit(90, seed=0)
    criterion = wcmdp.Discounted(discount) if discount < 1 else None
    model = wcmdp.RestlessBandit(
        base.transitions, base.rewards, allowed=allowed, criterion=criterion
    )
    monkeypatch.setattr(whittle, "_MOST_AFRESH", 0)
    updated = wcmdp.whittle_indices(model)
    monkeypatch.undo()
    monkeypatch.setattr(whittle, "_ALWAYS_AFRESH", 100)
    assert updated == pytest.approx(wcmdp.whittle_indices(model), abs=1e-9)


def test_a_queue_gets_the_indices_that_can_be_decided_and_an_order_for_the_rest():
    model = queue(100)
    with pytest.warns(wcmdp.PrecisionWarning, match="discount of 0.999"):
        indices, policy = wcmdp.whittle_indices(model), wcmdp.Whittle(model)
    assert indices[:2] == pytest.approx([0, 4], abs=1e-6)
    assert indices[6:].min() > indices[4] > indices[3] > indices[2] > indices[1]
    assert simulate(model, policy, initial={0: 1}).gain.mean > 1.1 * wcmdp.relax(model).gain
    with pytest.raises(wcmdp.ModelError, match="cannot be decided in floating point"):
        wcmdp.is_indexable(model)
    with pytest.raises(wcmdp.LimitError, match="use LPPriority"):
        wcmdp.Whittle(queue(30_000))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (load("fleet3"), "needs a restless bandit.*3 actions, 2 resources"),
        (load("trap3"), "not defined.*Discounted"),
        (load("cycle3").replace(criterion=wcmdp.FiniteHorizon(3)), "no meaning"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(wcmdp.ModelError, match=message):
        wcmdp.whittle_indices(model)
