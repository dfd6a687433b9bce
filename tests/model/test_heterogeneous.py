import numpy as np
import pandas as pd
import pytest

import wcmdp
from tests.support import REFERENCE, agree, copies, fleet_with, load, mixed_fleet, simulate
from wcmdp import HeterogeneousMDP, ModelError


def test_types_keep_their_own_states_and_actions():
    model = mixed_fleet()
    assert model.states[2:4] == (("machine", "broken"), ("van", "up"))
    assert model.actions == ("run", "service", "overhaul", "fix")
    assert not model.allowed(("van", "down"), "service")
    assert model.types["van"].actions == ("run", "fix")
    assert wcmdp.relax(model).distribution[3:].sum() == pytest.approx(0.5)


def test_the_bound_is_the_best_split_of_the_budget():
    one, other = load("random8_at_most"), wcmdp.instances.random_bandit(3, seed=0)
    model = HeterogeneousMDP([one, other], [0.5, 0.5], resources=[wcmdp.Resource("pulls", 0.1)])
    curves = [wcmdp.budget_curve(m, budgets=np.linspace(0, 0.2, 41)).bounds for m in (one, other)]
    best = ((curves[0] + curves[1][::-1]) / 2).max()
    assert best - 1e-9 <= wcmdp.relax(model).gain <= best + 2e-3


@pytest.mark.parametrize("name", ["cycle3", "fleet3_tight", "conveyor8"])
@pytest.mark.parametrize("n_arms", [3, 400])
def test_copies_of_one_arm_give_its_answers(name, n_arms):
    one, expected = load(name), REFERENCE[name]
    many = copies(one, n_arms)
    relaxed, n_states = wcmdp.relax(many), len(one.states)
    assert relaxed.gain == pytest.approx(expected["gain"], rel=1e-8)
    assert relaxed.prices == pytest.approx(wcmdp.relax(one).prices, abs=1e-6)
    assert relaxed.bias[:n_states] == pytest.approx(wcmdp.relax(one).bias, abs=1e-5)
    value = wcmdp.LPUpdate(many, 10, "zero").value(np.full((n_arms, n_states), 1 / n_states))
    assert value == pytest.approx(expected["value_horizon10_uniform_start_zero_terminal"], rel=1e-5)


def test_copies_earn_what_identical_arms_do():
    one = load("fleet3_tight")
    many = copies(one, 200)
    expected = simulate(one, wcmdp.LPUpdate(one, 3), 200, 20_000).gap.mean
    assert agree(simulate(many, wcmdp.LPUpdate(many, 3), steps=25, replications=4).gap, expected)


def test_exact_values_and_whittle_indices_of_copies():
    many = copies(load("cycle3"), 5)
    assert wcmdp.optimal_gain(many) == pytest.approx(REFERENCE["cycle3"]["optimal_gain"]["5"])
    assert wcmdp.whittle_indices(many) == pytest.approx(REFERENCE["cycle3"]["whittle_indices"] * 5)


def test_a_types_constraint_is_among_its_own_arms():
    floor = fleet_with(lambda y: {"floor": y["good", "overhaul"] >= 0.1})
    model = HeterogeneousMDP(
        {"fussy": floor, "plain": load("fleet3")}, {"plain": 0.8, "fussy": 0.2}
    )
    assert wcmdp.relax(model).occupancy[0, 2] == pytest.approx(0.02)
    actions = wcmdp.LPUpdate(model).act(["good"] * 100, types=["fussy"] * 30 + ["plain"] * 70)
    assert actions[:30].count("overhaul") == actions.count("overhaul") == 3


def test_act_needs_types_or_the_order_of_arms():
    policy = wcmdp.LPUpdate(mixed_fleet(), whole_arms=False)
    assert policy.act(["down", "good"], types=["van", "machine"]) == ["fix", "run"]
    with pytest.raises(ModelError, match="give each arm's type"):
        policy.act(["down", "good"])
    with pytest.raises(ModelError, match="arm 1 has the unknown state 'good'; the states are 'up'"):
        policy.act(["down", "good"], types=["van", "van"])
    with pytest.raises(ModelError, match="each of the model's 4 arms, got 2"):
        wcmdp.LPUpdate(copies(load("cycle3"), 4)).act([0, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([load("fleet3"), load("fleet3_tight")],), "disagree on the budget 'crew'"),
        (([load("trap3")] * 2, [0.5, 0.6]), "sum to 1"),
        (([load("trap3")] * 2, [1]), "2 numbers"),
        (([load("trap3"), load("trap3").replace(criterion=wcmdp.Discounted(0.9))],), "criterion"),
        (([mixed_fleet()],), "identical arms"),
        (([],), "empty"),
    ],
)
def test_faults_are_named(arguments, message):
    with pytest.raises(ModelError, match=message):
        HeterogeneousMDP(*arguments)


def test_named_arms_are_matched_by_name_or_refused():
    rewards = [[[0, 9]], [[0, 1]], [[0, 2]]]
    pulls = [wcmdp.Resource("pulls", 1 / 3)], {"pulls": [0, 1]}
    model = HeterogeneousMDP.from_arrays(np.ones((3, 1, 2, 1)), rewards, *pulls, arms=list("abc"))
    policy = wcmdp.LPUpdate(model)
    assert policy.act(pd.Series(0, list("cba"))).idxmax() == "a"
    assert policy.act(pd.Series([0, 0, 0])).idxmax() == 0
    for index, message in (("cBa", "unknown name 'B'"), ("aab", "'a' is named more than once")):
        with pytest.raises(ModelError, match=message):
            policy.act(pd.Series(0, list(index)))


def test_a_start_that_names_no_types_cannot_change_their_shares():
    with pytest.raises(ModelError, match="sum to 1 in each type"):
        wcmdp.relax(HeterogeneousMDP([load("cycle3")] * 2, [0.9, 0.1]), {0: 0.5})


@pytest.mark.parametrize(
    "criterion", [wcmdp.FiniteHorizon(4, [0, 0, 1e8]), wcmdp.FiniteHorizon(35)]
)
def test_hard_finite_horizons_are_decomposed_within_their_accuracy(criterion):
    model = wcmdp.instances.random_arms(20, 3, seed=1).replace(criterion=criterion)
    found, whole = (wcmdp.relax(model, solver=solver) for solver in ("decomposed", "highs"))
    assert -1e-9 <= found.total / whole.total - 1 <= found.accuracy / whole.total + 1e-9 < 2e-4


def test_a_bad_row_names_its_arm():
    moves = np.full((3, 2, 2, 2), 0.5)
    moves[2, 1, 0] = 0.9
    with pytest.raises(ModelError, match=r"state 1 of arm 'c' under action 0 sum to 1.8"):
        HeterogeneousMDP.from_arrays(moves, np.zeros((3, 2, 2)), arms=list("abc"))


def test_a_thousand_different_arms_earn_nearly_the_bound():
    model = wcmdp.instances.random_arms(1000, seed=0)
    options = {"steps": 25, "burn_in": 5, "replications": 2}
    ours = simulate(model, wcmdp.LPUpdate(model, 5), **options)
    theirs = simulate(model, wcmdp.IDPolicy(model), **options)
    assert min(ours.gain.mean, ours.bound - ours.gap.mean) >= 0.99 * ours.bound
    assert ours.gain.mean > theirs.gain.mean


def test_a_pandas_index_is_read_as_a_list():
    policy, states = wcmdp.LPUpdate(wcmdp.instances.random_arms(6, seed=0)), [0, 1, 2, 3, 4, 0]
    expected, series = policy.act(states, seed=0), pd.Series(states)
    assert list(policy.act(series, seed=0, types=series.index)) == expected
    assert list(policy.act(pd.Index(states), seed=0)) == expected
    with pytest.raises(wcmdp.ModelError, match="at least one arm"):
        policy.act(np.zeros((0, 1)))
