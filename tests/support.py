"""Reference answers, and small models that several test files use."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import wcmdp

ROOT = Path(__file__).parents[1]
# Computed independently, with SciPy's linprog, markovianbandit and value iteration.
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())
load = wcmdp.instances.load


def fleet_with(constrain, budgets=(0.5, 0.25), **options):
    """fleet3 with constraints of its own: `constrain(y)` gives `{name: expression}`."""

    class Constrained(wcmdp.TabularMDP):
        def constrain(self, period):
            for name, expression in constrain(period.y).items():
                period.add_component(name, pyo.Constraint(expr=expression))

    base = load("fleet3")
    resources = list(map(wcmdp.Resource, ("crew", "parts"), budgets))
    arguments = base.transitions, base.rewards, resources, base.costs
    return Constrained(*arguments, states=base.states, actions=base.actions, **options)


def need_first(y):
    return {"need_first": y["good", "service"] <= y["worn", "service"]}


def with_senses(model, *senses):
    resources = [
        wcmdp.Resource(r.name, r.budget, s) for r, s in zip(model.resources, senses, strict=True)
    ]
    labels = {"states": model.states, "actions": model.actions}
    return wcmdp.TabularMDP(model.transitions, model.rewards, resources, model.costs, **labels)


def mixed_fleet(**options):
    """Two types with different states and actions, which share the crew."""
    van = wcmdp.TabularMDP(
        [[[0.7, 0.3], [1, 0]], [[0, 1], [0.8, 0.2]]],
        [[1, 0.8], [0, 0]],
        [wcmdp.Resource("crew", 0.5)],
        {"crew": [0, 1]},
        states=("up", "down"),
        actions=("run", "fix"),
    )
    return wcmdp.HeterogeneousMDP({"machine": load("fleet3"), "van": van}, [0.5, 0.5], **options)


def copies(model, n_arms, **options):
    """`n_arms` copies of one arm, each its own type."""
    return wcmdp.HeterogeneousMDP.from_arrays(
        np.tile(model.transitions, (n_arms, 1, 1, 1)),
        np.tile(model.rewards, (n_arms, 1, 1)),
        model.resources,
        model.costs,
        states=model.states,
        actions=model.actions,
        **options,
    )


def simulate(*arguments, **options):
    """`wcmdp.simulate`, for runs that are short on purpose."""
    with warnings.catch_warnings(action="ignore", category=wcmdp.ShortRunWarning):
        return wcmdp.simulate(*arguments, **options)


def agree(estimate, value, widths=2.0):
    """Whether `value` is within about 4.5 standard errors of an estimate from ten runs."""
    return abs(estimate.mean - value) <= widths * estimate.half_width + 1e-9


def held(model, criterion=None, **holds):
    """The model with some budgets that hold in another way."""
    resources = [replace(r, holds=holds.get(r.name, "step")) for r in model.resources]
    options = {"states": model.states, "actions": model.actions, "criterion": criterion}
    return wcmdp.TabularMDP(model.transitions, model.rewards, resources, model.costs, **options)
