import numpy as np
import pytest

import wcmdp
from tests.support import REFERENCE, load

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


def queue(size):
    """Indexable, but service far up the queue changes the long-run work by less than 1e-12."""
    up, down = np.eye(size)[np.minimum(np.arange(size) + 1, size - 1)], np.eye(size, k=-1)
    down[0, 0] = 1
    rest, serve = 0.9 * np.eye(size) + 0.1 * up, 0.18 * np.eye(size) + 0.01 * up + 0.81 * down
    return wcmdp.RestlessBandit.from_matrices(rest, serve, -np.arange(size), -np.arange(size))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (queue(9), "cannot be decided in floating point"),
        (load("fleet3"), "needs a restless bandit.*3 actions, 2 resources"),
        (load("trap3"), "not defined.*Discounted"),
        (load("cycle3").replace(criterion=wcmdp.FiniteHorizon(3)), "no meaning"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(wcmdp.ModelError, match=message):
        wcmdp.whittle_indices(model)
