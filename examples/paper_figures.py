"""Redraw the four figures of Gast and Narasimha (COLT 2025).

As in the paper, budgets are spent exactly, the terminal value is zero, and a run has 1,000 steps of
which the first 200 are left out.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import wcmdp
from wcmdp import plot


@dataclass
class Sizes:
    arms: tuple[int, ...] = (10, 20, 50, 100, 200, 500, 1000)
    sweep_arms: tuple[int, ...] = (10, 20, 50, 100, 200)
    states: tuple[int, ...] = (5, 10, 20)
    budgets: tuple[float, ...] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
    models: int = 20
    models_by_budget: int = 50
    replications: int = 10


QUICK = Sizes((10, 50), (10, 50), (3, 5), (0.3, 0.6), 2, 2, 2)


def setting(name: str) -> tuple[Any, dict[str, Any], Any]:
    """An instance, the paper's three policies for it, and where its arms start."""
    model = wcmdp.instances.load(name)
    policies = {
        "LP-update": wcmdp.LPUpdate(model, 50 if name == "cycle3" else 10, "zero"),
        "FTVA": wcmdp.FTVA(model),
        "LP-priority": wcmdp.LPPriority(model),
    }
    if name != "conveyor8":
        return model, policies, wcmdp.relax(model).distribution
    # Many prices are optimal here, and the paper's order comes from the lowest of them.
    policies["LP-priority"] = wcmdp.Priority(model, [0, 1, 2, 3, 4, 7, 6, 5])
    return model, policies, {0: 1 / 3, 1: 2 / 3}


def trajectories(name: str) -> dict[str, Any]:
    model, policies, start = setting(name)
    options = {"n_arms": 100, "replications": 1, "initial": start, "trajectory": True}
    return {label: wcmdp.simulate(model, policy, **options) for label, policy in policies.items()}


def panels(count: int) -> tuple[Any, Any]:
    return plt.subplots(1, count, figsize=(4 * count, 3.6), layout="constrained")


def gain_against_arms(sizes: Sizes) -> Any:
    figure, axes = panels(3)
    for name, ax in zip(("random8", "conveyor8", "cycle3"), axes, strict=True):
        model, policies, start = setting(name)
        found = wcmdp.compare(
            model, policies, sizes.arms, replications=sizes.replications, initial=start
        )
        plot.gain(found, ax).set_title(name)
    return figure


def dynamics(sizes: Sizes) -> Any:
    figure, axes = panels(4)
    for name, (left, right) in zip(("random8", "conveyor8"), axes.reshape(2, 2), strict=True):
        runs = {label: run for label, run in trajectories(name).items() if label != "LP-priority"}
        plot.distance(runs, left).set_title(name)
        plot.rotated_cost(runs, right).set_title(name)
    return figure


def on_the_simplex(sizes: Sizes) -> Any:
    figure, axes = panels(4)
    runs = trajectories("cycle3")
    for (label, run), ax in zip(runs.items(), axes, strict=False):
        plot.simplex(run, ax).set_title(label)
    plot.rotated_cost_distribution(runs, axes[3])
    return figure


def share_of_bound(models: list[Any], build: Any, n_arms: int) -> tuple[float, float]:
    """Its mean over the models, and a 95% half-width."""
    runs = [
        wcmdp.simulate(m, build(m), n_arms, replications=1, seed=i) for i, m in enumerate(models)
    ]
    shares = [1 - run.gap.mean / run.bound for run in runs]
    return float(np.mean(shares)), stats.t.ppf(0.975, len(shares) - 1) * stats.sem(shares)


def parameters(sizes: Sizes) -> Any:
    def bandits(count: int, n_states: int = 8, budget: float = 0.5) -> list[Any]:
        draw = wcmdp.instances.random_bandit
        return [draw(n_states, budget=budget, sense="==", seed=seed) for seed in range(count)]

    def lp_update(horizon: int = 10) -> Any:
        return lambda model: wcmdp.LPUpdate(model, horizon, "zero")

    def curve(ax: Any, x: Any, shares: list[tuple[float, float]], **style: Any) -> None:
        means, errors = np.array(shares).T
        ax.errorbar(x, means, errors, marker=".", capsize=2, **style)

    figure, (by_horizon, by_states, by_budget) = panels(3)
    arms, both = sizes.sweep_arms, {"LP-update": lp_update(), "FTVA": wcmdp.FTVA}
    models = bandits(sizes.models)
    for horizon in (3, 5, 10):
        shares = [share_of_bound(models, lp_update(horizon), n) for n in arms]
        curve(by_horizon, arms, shares, label=f"LP-update, horizon {horizon}")
    for colour, n_states in enumerate(sizes.states):
        models = bandits(sizes.models, n_states)
        for (label, build), line in zip(both.items(), ("-", "--"), strict=True):
            style = {"label": f"{label}, {n_states} states", "color": f"C{colour}", "ls": line}
            curve(by_states, arms, [share_of_bound(models, build, n) for n in arms], **style)
    groups = [bandits(sizes.models_by_budget, budget=budget) for budget in sizes.budgets]
    for label, build in both.items():
        curve(by_budget, sizes.budgets, [share_of_bound(g, build, 50) for g in groups], label=label)
    for ax, label in zip(figure.axes, ("arms", "arms", "budget, with 50 arms"), strict=True):
        ax.set(xlabel=label, ylabel="gain over the bound")
        ax.legend(fontsize="small")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few arms, models and runs")
    parser.add_argument("--folder", type=Path, default=Path("figures"))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for number, draw in enumerate((gain_against_arms, dynamics, on_the_simplex, parameters), 1):
        path = options.folder / f"figure{number}.png"
        draw(QUICK if options.quick else Sizes()).savefig(path, dpi=110)
        print("wrote", path)


if __name__ == "__main__":
    main()
