"""An outreach programme: three kinds of patient, calls and visits, and a floor for each kind.

The numbers are made up. The floors keep the budget from going only to those who respond best.
"""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

import wcmdp

EFFECT = {"wait": 0.0, "call": 0.4, "visit": 1.0}
NEEDS = {"wait": {}, "call": {"hours": 0.25}, "visit": {"hours": 1.5, "trips": 1}}


@dataclass
class Patient(wcmdp.WeaklyCoupledMDP):
    drift: float  # the weekly chance of slipping a stage
    response: float  # the chance that a visit wins a stage back
    floor: float  # the fraction of this kind to contact in every week

    states = ("engaged", "wavering", "lapsed")
    actions = ("wait", "call", "visit")
    resources = (wcmdp.Resource("hours", 0.06), wcmdp.Resource("trips", 0.01))

    def transition(self, state: str, action: str) -> dict[str, float]:
        stage, boost = self.states.index(state), self.response * EFFECT[action]
        moves = {}
        if stage > 0:
            moves[self.states[stage - 1]] = 0.03 + boost
        if stage < 2:
            moves[self.states[stage + 1]] = self.drift * (1 - boost)
        return moves | {state: 1 - sum(moves.values())}

    def reward(self, state: str, action: str) -> float:
        return {"engaged": 1.0, "wavering": 0.5, "lapsed": 0.0}[state]

    def cost(self, state: str, action: str) -> Any:
        return NEEDS[action]

    def constrain(self, period: Any) -> None:
        contacted = sum(period.y[s, a] for s in self.states for a in ("call", "visit"))
        period.floor = pyo.Constraint(expr=contacted >= self.floor)


def programme(floor: float = 0.15) -> wcmdp.HeterogeneousMDP:
    kinds = {
        "responsive": Patient(drift=0.15, response=0.7, floor=floor),
        "steady": Patient(drift=0.04, response=0.4, floor=floor),
        "hard to reach": Patient(drift=0.25, response=0.15, floor=floor),
    }
    return wcmdp.HeterogeneousMDP(kinds, shares=[0.4, 0.35, 0.25])


if __name__ == "__main__":
    model = programme()
    free = wcmdp.relax(programme(floor=0)).gain
    print(f"the floors lower the bound from {free:.4f} to {wcmdp.relax(model).gain:.4f}\n")

    policy = wcmdp.LPUpdate(model)
    kinds = ["responsive"] * 16 + ["steady"] * 14 + ["hard to reach"] * 10
    states = ["engaged", "wavering", "lapsed", "engaged"] * 10
    for row in zip(kinds, states, policy.act(states, seed=0, types=kinds), strict=True):
        if row[2] != "wait":
            print(*row, sep=", ")
    policies = {"LP-update": policy, "myopic": wcmdp.Myopic(model)}
    print("", wcmdp.compare(model, policies, n_arms=200, steps=300, replications=3), sep="\n")
