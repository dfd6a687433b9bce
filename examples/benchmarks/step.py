"""The cost of one simulated step of LP-update, on one core, with every miss counted."""

from collections.abc import Callable
from typing import Any

from baselines import highspy_loop, pulp_step
from harness import at_least, at_most, note, seconds

import wcmdp
from wcmdp.instances import load, random_bandit, random_model

STEPS = 100_000


def step_time(model: Any, new_policy: Callable[[], Any], n_arms: int, steps: int = STEPS) -> float:
    """Each timing has a new policy, so it starts with no critical regions."""

    def once() -> float:
        policy = new_policy()
        return seconds(lambda: wcmdp.simulate(model, policy, n_arms, steps, 0, 1, seed=0)) / steps

    return min(once() for _ in range(3))


def lp_update_time(model: Any, horizon: int, n_arms: int = 100, steps: int = STEPS) -> float:
    return step_time(model, lambda: wcmdp.LPUpdate(model, horizon), n_arms, steps)


def against_highspy() -> None:
    model = load("random8")
    first = seconds(lambda: wcmdp.simulate(model, wcmdp.LPUpdate(model), steps=10))
    note(f"imports, and compiling or loading kernels, apart: {first:.1f} s")
    ours, (solve, _) = lp_update_time(model, 10), highspy_loop(model, 10, bias(model), 100, 5000)
    few, many = lp_update_time(model, 10, 10**4), lp_update_time(model, 10, 10**9)
    note(f"random8: {ours * 1e6:.2f} µs a step, and a highspy solve {solve * 1e6:.0f} µs")
    note(f"random8: {few * 1e6:.2f} µs with 10^4 arms, and {many * 1e6:.2f} µs with 10^9")
    at_least("random8: times faster than a warm highspy solve", solve / ours, 20)
    at_most("random8: 10^9 arms over 10^4", many / few, 2)


def against_pulp_and_floor(name: str, model: Any, horizon: int, faster: int, slower: int) -> None:
    building = seconds(lambda: wcmdp.LPUpdate(model, horizon))
    run = wcmdp.simulate(model, wcmdp.LPUpdate(model, horizon), steps=30, seed=0, trajectory=True)
    paper = pulp_step(model, horizon, bias(model), run.trajectory.distributions[0])
    ours = lp_update_time(model, horizon)
    floor = step_time(model, lambda: wcmdp.LPPriority(model), 100)
    note(
        f"{name}: {ours * 1e6:.2f} µs a step, PuLP {paper * 1e3:.1f} ms, priority rule "
        f"{floor * 1e6:.2f} µs; compiling the LP, apart, {building * 1e3:.0f} ms"
    )
    at_least(f"{name}: times faster than PuLP and CBC", paper / ours, faster)
    at_most(f"{name}: times slower than a priority rule", ours / floor, slower)


def general_models() -> None:
    for seed in range(3):
        model = random_model(10, 4, 3, seed=seed)
        ours, (_, loop) = lp_update_time(model, 10), highspy_loop(model, 10, bias(model), 100, 3000)
        note(f"general, seed {seed}: {ours * 1e6:.1f} µs a step, highspy loop {loop * 1e6:.0f} µs")
        at_least(f"general (S=10, A=4, K=3), seed {seed}: times faster than it", loop / ours, 10)


def where_regions_rarely_repeat() -> None:
    for shape, n_arms in (((30, 6, 8), 20), ((12, 8, 10), 10)):
        model = random_model(*shape, budget=0.1, seed=0)
        ours = lp_update_time(model, 10, n_arms, steps=2000)
        loop = min(highspy_loop(model, 10, bias(model), n_arms, 2000)[1] for _ in range(3))
        note(
            f"{shape}, {n_arms} arms: {ours * 1e6:.0f} µs a step, highspy loop {loop * 1e6:.0f} µs"
        )
        at_most(f"general {shape}: times slower than it", ours / loop, 1.2)


def bias(model: Any) -> Any:
    return wcmdp.relax(model).bias


def main() -> None:
    against_highspy()
    against_pulp_and_floor("random8", load("random8"), 10, 10_000, 2)
    against_pulp_and_floor("cycle3", load("cycle3"), 50, 30_000, 2)
    against_pulp_and_floor("conveyor8", load("conveyor8"), 10, 10_000, 5)
    against_pulp_and_floor("50 states", random_bandit(50, budget=0.3, seed=0), 10, 10_000, 10)
    general_models()
    where_regions_rarely_repeat()


if __name__ == "__main__":
    main()
