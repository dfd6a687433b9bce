"""Plans for arms that all differ: S=5, A=3, K=2, horizon 5, to a relative gap of 1e-5."""

from functools import partial
from typing import Any

import numpy as np
from baselines import capped_solve, numbers_of, whole_lp
from harness import at_least, at_most, in_fresh_process, in_turns, note, seconds
from numpy.typing import NDArray

import wcmdp
from wcmdp.instances import random_arms

HORIZON = 5
MOST_MEGABYTES = {100_000: 1000, 1_000_000: 4000}


def start(n_arms: int, seed: int) -> NDArray[Any]:
    """Each arm in one state."""
    return np.eye(5)[np.random.default_rng(seed).integers(5, size=n_arms)] / n_arms


def plan_time(n_arms: int) -> tuple[float, float]:
    """Seconds to create the policy, and the mean for a plan with no earlier step to start from."""
    wcmdp.LPUpdate(random_arms(200, seed=1), HORIZON).plan(start(200, 0))  # loads the kernels
    model = random_arms(n_arms, seed=0)
    creating, policy = seconds(lambda: wcmdp.relax(model)), wcmdp.LPUpdate(model, HORIZON)
    starts = [start(n_arms, seed) for seed in range(3)]
    plan = seconds(lambda: [policy.plan(x) for x in starts], repeats=2) / len(starts)
    policy.act(starts[0].argmax(axis=1), seed=0)
    return creating, plan


def long_horizons() -> None:
    def relaxing(periods: int) -> float:
        model = random_arms(1000, seed=0).replace(criterion=wcmdp.FiniteHorizon(periods))
        return seconds(lambda: wcmdp.relax(model))

    short, long = in_turns(partial(relaxing, 50), partial(relaxing, 200), rounds=3)
    note(f"relax of 1,000 arms: {short:.2f} s over 50 periods, {long:.2f} s over 200")
    at_most("200 periods over 50", long / short, 8)


def main() -> None:
    times: dict[int, float] = {}
    for n_arms in (100, 1000, 10_000, 100_000, 1_000_000):
        (creating, plan), peak = in_fresh_process(partial(plan_time, n_arms))
        note(f"{n_arms:,} arms: relax {creating:.3f} s, a plan {plan:.3f} s, {peak:.0f} MB")
        times[n_arms] = plan
        if n_arms > 100:
            most = 12 if n_arms == 1_000_000 else 15
            at_most(f"{n_arms:,} arms over a tenth as many", plan / times[n_arms // 10], most)
        if n_arms in MOST_MEGABYTES:
            at_most(f"{n_arms:,} arms: peak memory in MB", peak, MOST_MEGABYTES[n_arms])
    long_horizons()

    model = random_arms(1000, seed=0)
    highs = whole_lp(numbers_of(model), HORIZON, start(1000, 0), wcmdp.relax(model).bias)
    whole, finished = capped_solve(highs, cap=120)
    note(f"1,000 arms as one LP in HiGHS: {whole:.1f} s{'' if finished else ', unfinished'}")
    at_least("1,000 arms: times faster than one LP", whole / times[1000], 300)


if __name__ == "__main__":
    main()
