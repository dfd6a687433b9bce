import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given

import wcmdp
from tests import brute_force
from tests.support import REFERENCE, fleet_with, load, need_first
from wcmdp import Resource, RestlessBandit, TabularMDP, relax, testing

ANY_MODEL = testing.models() | testing.bandits()


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_answers(name, solver):
    found, expected = relax(load(name), solver=solver), REFERENCE[name]
    assert found.gain == pytest.approx(expected["gain"], abs=1e-8)
    if "prices" in expected:
        assert list(found.prices.values()) == pytest.approx(expected["prices"], abs=1e-7)
        assert found.occupancy == pytest.approx(np.array(expected["occupancy"]), abs=1e-7)
        assert found.bias == pytest.approx(expected["bias"], abs=1e-6)


@given(ANY_MODEL)
def test_the_gain_is_that_of_a_plain_lp(model):
    expected = brute_force.relaxed_value(model)
    assert relax(model).gain == pytest.approx(expected, abs=1e-7)
    assert relax(model, solver="decomposed").gain == pytest.approx(expected, abs=1e-7)


@given(ANY_MODEL)
def test_the_bias_solves_the_optimality_equation_or_says_that_it_does_not(model):
    moves, rewards, costs, allowed = brute_force.tables(model)
    for found in (relax(model), relax(model, solver="decomposed")):
        prices = np.array(list(found.prices.values()))
        q = np.where(allowed, rewards - costs @ prices + moves @ found.bias, -np.inf)
        excess = (
            q.max(axis=1) - found.bias - found.gain + prices @ [r.budget for r in model.resources]
        )
        assert excess.max() == pytest.approx(0, abs=1e-6)
        assert not found.bias_is_exact or excess.min() > -1e-6
        assert found.bias.min() == 0
        assert found.indices == pytest.approx(q - q[:, :1], abs=1e-7)


def test_the_bias_is_right_in_states_that_the_optimum_never_visits():
    # State 1 is transient, and earns 1 less than the gain for 4 steps on average.
    found = relax(TabularMDP([[[1, 0]], [[0.25, 0.75]]], [1, 0]))
    assert found.bias == pytest.approx([4, 0])


def test_the_bias_survives_states_that_are_almost_never_visited():
    n = 40  # a walk that drifts down, so that its top is visited once in 9^39 steps
    moves = 0.9 * np.eye(n, k=-1) + 0.1 * np.eye(n, k=1)
    moves[0, 0], moves[-1, -1] = 0.9, 0.1
    found = relax(TabularMDP(moves[:, None], np.arange(n)))
    assert found.gain + found.bias == pytest.approx(np.arange(n) + moves @ found.bias)


def test_with_several_gains_the_bias_is_said_to_be_a_dual():
    assert not relax(load("trap3")).bias_is_exact
    assert "LP dual" in str(relax(load("trap3")))


def test_the_papers_value_for_random8_needs_an_exact_budget():
    assert round(relax(load("random8")).gain, 4) == 1.3885
    assert round(relax(load("random8_at_most")).gain, 4) == 1.4051
    assert relax(load("random8")).indices[5, 1] == 0


def test_the_price_is_central_and_that_matters():
    model = load("conveyor8")
    assert relax(model).prices["pulls"] == pytest.approx(0, abs=1e-9)
    scarce = relax(model.replace(budgets={"pulls": 0.4999}))
    assert scarce.prices["pulls"] == pytest.approx(0.025)

    def share(horizon, terminal):
        run = wcmdp.simulate(model, wcmdp.LPUpdate(model, horizon, terminal), 100, 3000, 1500)
        return run.gain.mean / run.bound

    assert share(3, "bias") > 0.93
    assert share(10, scarce.bias) < 0.7


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_sign_and_size_of_a_price(solver, scale):
    model = TabularMDP([[[1], [1]]], [[0, 1]], [Resource("r", 0.3 * scale)], {"r": [0, scale]})
    assert relax(model, solver=solver).prices["r"] * scale == pytest.approx(1)


@pytest.mark.parametrize(
    ("model", "gain", "prices"),
    [
        (RestlessBandit(load("cycle3").transitions, np.full(3, 2.5)), 2.5, [0]),
        (RestlessBandit([[[1], [1]]], [[1, 3]], budget=0), 1, [2]),
        (RestlessBandit([[[1], [1]]], [[1, 3]], budget=1, sense="=="), 3, [2]),
        (TabularMDP([[[1], [1]]], [[1, 3]], [Resource("r", 1e12)], {"r": [0, 1]}), 3, [0]),
        (TabularMDP([[[1], [1]]], [[1, 3]], [Resource("r", 0)], {"r": [0, 0]}), 3, [0]),
        (TabularMDP([[[1], [1]]], [[1, 3]]), 3, []),
        (TabularMDP([[[1]]], [0]), 0, []),
    ],
    ids=["equal", "none", "all", "slack", "unused", "no resources", "nothing"],
)
def test_corner_cases(model, gain, prices):
    assert relax(model).gain == pytest.approx(gain)
    assert list(relax(model).prices.values()) == pytest.approx(prices)
    for n_arms in (1, 10):
        run = wcmdp.simulate(model, wcmdp.LPUpdate(model), n_arms, 20)
        assert (run.gain.mean, run.gap.mean) == pytest.approx((gain, 0))


def test_tiny_probabilities():
    assert relax(TabularMDP([[[1 - 1e-10, 1e-10]], [[2e-10, 1 - 2e-10]]], [0, 1])).gain == (
        pytest.approx(1 / 3, rel=1e-9)
    )


@pytest.mark.parametrize("leak", [1e-8, 1e-10, 1e-13])
def test_tiny_probabilities_between_blocks_that_mix_fast(leak, solver):
    moves = np.kron([[1 - leak, leak], [2 * leak, 1 - 2 * leak]], np.full((2, 2), 0.5))
    model = TabularMDP(moves[:, None], [0, 0, 1, 1])
    assert relax(model).gain == pytest.approx(1 / 3, rel=1e-6)
    try:
        gain = relax(model, solver=solver).gain
    except wcmdp.SolverError:
        gain = None
    assert gain is None or gain == pytest.approx(1 / 3, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_rare_moves_between_blocks_with_choices(seed):
    def coupled(leak):
        rng, moves = np.random.default_rng(seed), np.zeros((4, 2, 4))
        moves[:2, :, :2], moves[2:, :, 2:] = rng.dirichlet([1, 1], (2, 2, 2))
        moves = (1 - leak) * moves + leak * rng.dirichlet(np.ones(4), (4, 2))
        return RestlessBandit(moves, rng.random((4, 2)), 0.4)

    assert relax(coupled(1e-10)).gain == pytest.approx(
        brute_force.relaxed_value(coupled(1e-4)), abs=1e-3
    )
    with pytest.raises(wcmdp.SolverError, match="steps to mix"):
        relax(coupled(1e-14))


def test_one_huge_cost_buys_nothing():
    base = wcmdp.instances.random_model(4, 3, 1, seed=0)
    arguments = base.transitions, base.rewards, [Resource("r", 0.1)], {"r": [0, 1, 1e9]}
    without = TabularMDP(*arguments, allowed=[True, True, False])
    assert relax(TabularMDP(*arguments)).gain == pytest.approx(relax(without).gain)


def test_one_huge_penalty_does_not_hide_the_other_rewards():
    base = load("fleet3")
    rewards = base.rewards
    rewards[0, 2] = -1e9  # never used by the optimum
    model = TabularMDP(base.transitions, rewards, base.resources, base.costs)
    assert relax(model).gain == pytest.approx(REFERENCE["fleet3"]["gain"], abs=1e-7)
    x = [0.5, 0.3, 0.2]
    assert wcmdp.LPUpdate(model).plan(x) == pytest.approx(wcmdp.LPUpdate(base).plan(x), abs=1e-7)


def test_an_exact_budget_that_cannot_be_met_is_named(solver):
    resources = [Resource("crew", 0.5), Resource("cash", 3, "==")]
    model = TabularMDP([[[1], [1]]], [[0, 1]], resources, {"crew": [0, 0], "cash": [0, 2]})
    with pytest.raises(wcmdp.InfeasibleError, match=r"^the budget 'cash' cannot be met"):
        relax(model, solver=solver)


def test_an_unknown_solver_is_named():
    with pytest.raises(wcmdp.SolverError, match="cannot find the solver 'no_such'"):
        relax(load("cycle3"), solver="no_such")


def test_the_pyomo_model_can_be_inspected_and_solved():
    model = fleet_with(need_first)
    program, found = wcmdp.stationary_lp(model), relax(model)
    pyo.SolverFactory("appsi_highs").solve(program)
    assert found.gain == pytest.approx(pyo.value(program.objective))
    assert found.gain < REFERENCE["fleet3"]["gain"]
    assert program.y["good", "service"].value == pytest.approx(found.occupancy[1, 1])
    assert set(program.limit) == {"crew", "parts", "need_first"}
    assert found.constraint_prices["need_first"] > 0


@pytest.mark.parametrize("criterion", [wcmdp.Average(), wcmdp.Discounted(0.9)])
@pytest.mark.parametrize("slow", [False, True])
def test_a_large_arm_is_decomposed_to_the_same_answer(criterion, slow):
    base = wcmdp.instances.random_model(160, 2, 2, seed=0)
    moves = base.transitions * 1e-3 + 0.999 * np.eye(160)[:, None] if slow else base.transitions
    model = TabularMDP(moves, base.rewards, base.resources, base.costs, criterion=criterion)
    found, whole = relax(model), relax(model, solver="highs")
    assert found.bound == pytest.approx(whole.bound, rel=1e-8)
    assert found.prices == pytest.approx(whole.prices, abs=1e-5)
