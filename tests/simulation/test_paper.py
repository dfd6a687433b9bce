"""The means and 95% half-widths behind the paper's Figure 1."""

import numpy as np
import pytest

import wcmdp
from tests.support import REFERENCE, load, simulate

FIGURE_1 = {  # LP-update, FTVA, LP-priority, Whittle
    ("conveyor8", 50): [(0.01153, 30e-5), (0.01014, 34e-5), (0, 0)],  # Whittle: see below
    ("conveyor8", 100): [(0.01193, 28e-5), (0.01100, 23e-5), (0, 0), (0.01185, 29e-5)],
    ("conveyor8", 200): [(0.01195, 9e-5), (0.01136, 14e-5), (0, 0), (0.01203, 16e-5)],
    ("cycle3", 50): [(0.11953, 24e-5), (0.11404, 27e-5), (0.11623, 39e-5), (0.11623, 39e-5)],
    ("cycle3", 100): [(0.12098, 14e-5), (0.11689, 12e-5), (0.11529, 37e-5), (0.11529, 37e-5)],
    ("cycle3", 200): [(0.12187, 12e-5), (0.11885, 9e-5), (0.11469, 19e-5), (0.11469, 19e-5)],
}


@pytest.mark.parametrize(("name", "n_arms"), FIGURE_1)
def test_figure_1(name, n_arms):
    model = load(name)
    if name == "conveyor8":
        horizon, start = 10, {0: 1 / 3, 1: 2 / 3}
        priority = wcmdp.Priority(model, [0, 1, 2, 3, 4, 7, 6, 5])
    else:
        horizon, start, priority = 50, wcmdp.relax(model).distribution, wcmdp.LPPriority(model)
    policies = (
        wcmdp.LPUpdate(model, horizon, "zero"),
        wcmdp.FTVA(model),
        priority,
        wcmdp.Whittle(model),
    )
    for policy, (mean, half_width) in zip(policies, FIGURE_1[name, n_arms], strict=False):
        gain = simulate(model, policy, n_arms, 1000, 200, 10, initial=start).gain
        assert abs(gain.mean - mean) <= gain.half_width + half_width, policy


def test_the_one_cell_that_differs_agrees_with_a_plain_simulation():
    """The paper has 0.01101 ± 0.00034 for Whittle on conveyor8 with 50 arms."""
    model, rng, runs = load("conveyor8"), np.random.default_rng(0), 300
    order, moves = np.argsort(REFERENCE["conveyor8"]["whittle_indices"])[::-1], model.transitions
    counts, pulls, earned = np.tile([17, 33] + [0] * 6, (runs, 1)), np.zeros((runs, 8), int), []
    for _ in range(1000):
        pulls[:, order] = np.diff(np.minimum(counts[:, order].cumsum(axis=1), 25), prepend=0)
        earned.append((counts - pulls) @ model.rewards[:, 0] / 50)
        counts = rng.multinomial(np.dstack([counts - pulls, pulls]), moves).sum(axis=(1, 2))
    ours = simulate(
        model, wcmdp.Whittle(model), 50, 1000, 200, runs, initial=[17, 33] + [0] * 6
    ).gain
    assert abs(ours.mean - np.mean(earned[200:])) < 2.5 * ours.half_width
    assert ours.low > 0.01101 + 0.00034


def test_too_short_a_horizon_with_no_terminal_value_earns_nothing():
    model = load("conveyor8")
    assert simulate(model, wcmdp.LPUpdate(model, 1, "zero"), initial={0: 1}).gain.mean < 1e-4


def test_the_trap_defeats_the_papers_first_theorem():
    model = load("trap3")
    run = simulate(model, wcmdp.LPUpdate(model), 10**9, initial={0: 1})
    assert wcmdp.ergodic_coefficient(model, 2) == 0.5
    assert (run.bound, run.gain.mean) == (pytest.approx(1), 0)
