"""One large sparse arm: 1,000 states, about 4 of 25 actions allowed, 70 successors, 2 resources."""

from typing import Any

import numpy as np
from baselines import capped_solve, numbers_of, whole_lp
from harness import at_least, at_most, in_fresh_process, note, seconds
from numpy.typing import NDArray
from scipy import sparse

import wcmdp

HORIZON = 10
CAP_SECONDS = 60


def large_arm(seed: int, n_states: int = 1000, n_actions: int = 25) -> wcmdp.TabularMDP:
    rng, shape, successors = np.random.default_rng(seed), (n_states, n_actions), 70
    allowed = rng.random(shape) < 3 / (n_actions - 1)
    allowed[:, 0] = True
    rows = np.flatnonzero(allowed)
    columns = np.concatenate([rng.choice(n_states, successors, replace=False) for _ in rows])
    chances = rng.dirichlet(np.ones(successors), len(rows)).ravel()
    entries = chances, (np.repeat(rows, successors), columns)
    active = np.arange(n_actions) > 0
    return wcmdp.TabularMDP(
        sparse.csr_array(entries, shape=(allowed.size, n_states)),
        rng.random(shape) * active,
        resources=[wcmdp.Resource(name, 0.15) for name in ("crew", "parts")],
        costs={name: rng.random(shape) * active for name in ("crew", "parts")},
        allowed=allowed,
    )


def our_times(states: NDArray[Any]) -> tuple[float, ...]:
    wcmdp.LPUpdate(large_arm(seed=1), 2).act(states)  # loads the kernels
    model = large_arm(seed=0)
    relaxing = seconds(lambda: wcmdp.relax(model))
    acting = seconds(lambda: wcmdp.LPUpdate(model, HORIZON).act(states, seed=0))
    rounding = seconds(lambda: wcmdp.LPUpdate(model, HORIZON, whole_arms=False).act(states, seed=0))
    return relaxing, acting, rounding, seconds(lambda: wcmdp.ergodic_coefficient(model, 1))


def main() -> None:
    states = np.random.default_rng(0).integers(1000, size=1000)
    (relaxing, acting, rounding, mixing), peak = in_fresh_process(lambda: our_times(states))
    model = large_arm(seed=0)
    numbers, x = numbers_of(model), np.bincount(states, minlength=1000) / len(states)
    programs = whole_lp(numbers, None), whole_lp(numbers, HORIZON, x, wcmdp.relax(model).bias)
    for name, ours, highs in zip(("relax", "act"), (relaxing, acting), programs, strict=True):
        whole, finished = capped_solve(highs, CAP_SECONDS)
        note(f"{name}: {ours:.2f} s, and HiGHS {whole:.1f} s{'' if finished else ', unfinished'}")
        at_least(f"{name}: times faster than the whole LP", whole / ours, 10)
    note(f"act with whole_arms=False: {rounding:.2f} s")
    note(f"ergodic_coefficient at k=1: {mixing:.2f} s")
    at_most("peak memory of all three in MB", peak, 2000)


if __name__ == "__main__":
    main()
