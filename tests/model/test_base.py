from dataclasses import dataclass

import pyomo.environ as pyo
import pytest

import wcmdp
from tests.support import fleet_with, need_first
from wcmdp import ModelError


@dataclass(frozen=True)
class Switch(wcmdp.WeaklyCoupledMDP):
    decay: float = 0.5

    states = (("on", 1), None)
    actions = ("wait", "press")
    resources = (wcmdp.Resource("hands", 0.1),)

    def transition(self, state, action):
        if action == "press":
            return {("on", 1): 1}
        return {None: self.decay, ("on", 1): 1 - self.decay} if state else {None: 1}

    def reward(self, state, action):
        return float(state is not None)

    def cost(self, state, action):
        return {"hands": 1} if action == "press" else {}


def variant(**members):
    return type("Variant", (Switch,), members)()


def test_a_subclass_with_any_hashable_labels():
    # Each press keeps an arm on for 1 / decay steps.
    assert wcmdp.relax(Switch(0.25)).gain == pytest.approx(0.4)
    assert wcmdp.LPUpdate(Switch()).act([("on", 1)] * 9 + [None]) == ["wait"] * 9 + ["press"]


def test_the_base_class_is_abstract():
    with pytest.raises(TypeError, match="abstract"):
        wcmdp.WeaklyCoupledMDP()
    with pytest.raises(ModelError, match=r"write Switch\(\)"):
        wcmdp.relax(Switch)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"transition": lambda *_: {"off": 1}}, "unknown state 'off'"),
        ({"transition": lambda *_: [0.5, 0.5]}, "must return a dict"),
        ({"transition": lambda *_: {None: 0.9}}, "sum to 0.9"),
        ({"cost": lambda *_: {"feet": 1}}, "unknown resource 'feet'"),
        ({"cost": wcmdp.WeaklyCoupledMDP.cost}, "must define cost"),
        ({"reward": lambda *_: None}, r"reward\(\('on', 1\), 'wait'\) must give a number"),
        ({"actions": ("wait", "wait")}, "repeat 'wait'"),
        ({"allowed": lambda _, state, action: action == "press"}, "costs nothing"),
        ({"constrain": lambda _, period: period.y["off", "wait"]}, "unknown state or action"),
        ({"constrain": lambda _, period: period.y[None, "wait"] <= 1}, "return nothing"),
        ({"constrain": lambda _, p: setattr(p, "cap", p.y[None, "wait"] <= 1)}, "pyo.Constraint"),
    ],
)
def test_faults_in_a_subclass_are_named(members, message):
    with pytest.raises(ModelError, match=message):
        variant(**members)


def _range(period):
    period.cap = pyo.Constraint(expr=pyo.inequality(0.01, period.y[None, "press"] + 1 - 1, 0.05))


def _indexed(period):
    period.cap = pyo.Constraint(Switch.actions[1:], rule=lambda p, a: 2 * p.y[None, a] <= 0.1)


@pytest.mark.parametrize(
    "constrain",
    [
        _range,
        _indexed,
        lambda p: p.y[None, "press"].setub(0.05),
        lambda p: p.y[None, "press"].fix(0.05),
    ],
)
def test_every_way_to_state_a_constraint_is_honoured(constrain):
    model = variant(
        constrain=lambda _, period: constrain(period),
        allowed=lambda _, state, action: state is None or action == "wait",
    )
    assert wcmdp.relax(model).gain == pytest.approx(0.1)


def test_a_nonlinear_constraint_is_named():
    with pytest.raises(ModelError, match="'bent' is not linear"):
        fleet_with(lambda y: {"bent": y["good", "run"] * y["worn", "run"] <= 0.1})


def test_a_variable_of_the_users_is_refused():
    def constrain(_, period):
        period.z = pyo.Var()
        period.link = pyo.Constraint(expr=period.y[None, "press"] <= period.z)

    with pytest.raises(ModelError, match="'link' uses the variable 'z'"):
        variant(constrain=constrain)


def test_contradictory_constraints_are_named_without_the_innocent(solver):
    def rows(y):
        serviced = y["worn", "service"]
        return need_first(y) | {"floor": serviced >= 0.1, "ceiling": serviced <= 0.05}

    with pytest.raises(wcmdp.InfeasibleError, match=r"'floor' and.*'ceiling'") as caught:
        wcmdp.relax(fleet_with(rows), solver=solver)
    assert "need_first" not in str(caught.value)
