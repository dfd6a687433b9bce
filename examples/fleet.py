"""A fleet of machines, with three actions, two resources and a constraint of its own."""

from typing import Any

import pyomo.environ as pyo

import wcmdp

NEXT = {
    ("good", "run"): {"good": 0.8, "worn": 0.15, "broken": 0.05},
    ("good", "service"): {"good": 0.95, "worn": 0.05},
    ("worn", "run"): {"worn": 0.6, "broken": 0.4},
    ("worn", "service"): {"good": 0.7, "worn": 0.25, "broken": 0.05},
    ("worn", "overhaul"): {"good": 1.0},
    ("broken", "run"): {"broken": 1.0},
    ("broken", "overhaul"): {"good": 0.9, "worn": 0.1},
}
OUTPUT = {"good": 1.0, "worn": 0.6, "broken": 0.0}
UPTIME = {"run": 1.0, "service": 0.95, "overhaul": 0.3}
NEEDS = {"run": {}, "service": {"crew": 1, "parts": 0.1}, "overhaul": {"crew": 2, "parts": 1}}


class Fleet(wcmdp.WeaklyCoupledMDP):
    states = ("good", "worn", "broken")
    actions = ("run", "service", "overhaul")
    resources = (wcmdp.Resource("crew", 0.4), wcmdp.Resource("parts", 0.07))

    def allowed(self, state: str, action: str) -> bool:
        return (state, action) in NEXT

    def transition(self, state: str, action: str) -> dict[str, float]:
        return NEXT[state, action]

    def reward(self, state: str, action: str) -> float:
        return OUTPUT[state] * UPTIME[action]

    def cost(self, state: str, action: str) -> Any:
        return NEEDS[action]

    def constrain(self, period: Any) -> None:
        # Preventive work may not exceed the work on machines that need it.
        preventive, needed = period.y["good", "service"], period.y["worn", "service"]
        period.need_first = pyo.Constraint(expr=preventive <= needed)


if __name__ == "__main__":
    fleet = Fleet()
    policy = wcmdp.LPUpdate(fleet)
    print(wcmdp.relax(fleet), end="\n\n")
    print(policy.act(["good"] * 7 + ["worn"] * 3, seed=0), end="\n\n")
    print(wcmdp.simulate(fleet, policy, n_arms=100))
