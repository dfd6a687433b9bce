"""The gap of LP-update against N: exponential if the optimum is stable, 1/√N if degenerate."""

import argparse
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import wcmdp


def gaps(name: str, horizon: int, sizes: list[int], steps: int) -> Any:
    model = wcmdp.instances.load(name)
    policies = {"LP-update": wcmdp.LPUpdate(model, horizon)}
    return wcmdp.compare(model, policies, sizes, steps, optimum=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="shorter runs")
    parser.add_argument("--output", default="gap_rates.png")
    options = parser.parse_args()
    steps = 3000 if options.quick else 100_000
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

    sizes = [50, 100, 200, 300, 400] + [500, 600, 700] * (not options.quick)
    stable = gaps("random8", 10, sizes, steps)
    slope, height = np.polyfit(sizes[1:], np.log(stable.to_frame()["gap"][1:]), 1)
    left.plot(sizes, np.exp(height + slope * np.array(sizes)), "k:", label=f"exp({slope:.4f} N)")
    wcmdp.plot.gap(stable, left).set(xscale="linear", title="random8: stable")
    print(f"random8: the gap falls as exp({slope:.4f} N)")

    sizes = [100, 1000, 10_000, 100_000]
    degenerate = gaps("conveyor8", 10, sizes, steps)
    power, height = np.polyfit(np.log(sizes), np.log(degenerate.to_frame()["gap"]), 1)
    right.plot(sizes, np.exp(height) * np.array(sizes) ** power, "k:", label=f"N^{power:.2f}")
    wcmdp.plot.gap(degenerate, right).set(title="conveyor8: degenerate")
    print(f"conveyor8: the gap falls as N^{power:.2f}")
    figure.savefig(options.output, dpi=120)


if __name__ == "__main__":
    main()
