"""Column generation: find the prices at which arms that plan alone respect the limits.

At any prices p, each group of arms proposes its own best plan, a *column* with a reward and a
usage. `Σ (reward − p·usage) + p·bounds` is then an upper bound on the optimum. The master LP mixes
each group's columns into the best plan within the limits, which is a lower bound, and its duals are
the next prices. Raw duals swing wildly, so they are confined to a box round the best prices so far:
the master may buy or sell any resource at the box's edges, and is done only when it buys nothing.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from wcmdp.core.types import Floats
from wcmdp.errors import SolverError
from wcmdp.lp.pricing.certificate import FEASIBLE, Certificate, allowed_gap, value_span
from wcmdp.lp.programs.matrices import limit_rows
from wcmdp.lp.programs.units import solver_units
from wcmdp.lp.solvers.conflict import infeasible
from wcmdp.lp.solvers.highs import LinearProgram, Solver
from wcmdp.model.arrays import Arrays

MOST_ROUNDS = 5000
_FIRST_RADIUS = 0.01  # of the box, in solver units
_MAGNIFY = 1e3  # of values and usage, which puts HiGHS's tolerances at 1e-12 of them

# From (periods, M) prices to each group's reward, and its (periods, M) usage.
Oracle = Callable[[Floats], tuple[Floats, Floats]]


def generate_columns(
    arrays: Arrays,
    oracle: Oracle,
    bounds: Floats,
    start: Floats,
    tolerance: float,
    least: float,
    where: str,
    most_rounds: int = MOST_ROUNDS,
) -> tuple[Floats, Certificate]:
    """Maximise within (periods, M) `bounds` to a relative gap, starting from the prices `start`.

    Returns (rounds, groups) weights: how much the plan has of the column of each call to `oracle`.
    No plan earns less than `least`, so an upper bound below that proves that there is none.
    """
    units = solver_units(arrays)
    limit_units = np.tile(units.limits, len(bounds))
    low, high = limit_rows(arrays, bounds)
    least_price = np.where(np.isfinite(low), -np.inf, 0.0)
    prices = centre = np.maximum(start.ravel() * limit_units / units.reward, least_price)
    radius, upper, promised = _FIRST_RADIUS, np.inf, -np.inf
    span = value_span(arrays, len(bounds)) / units.reward
    master = None

    for _ in range(most_rounds):
        rewards, usage = oracle((prices * units.reward / limit_units).reshape(bounds.shape))
        rewards, usage = rewards / units.reward, usage.reshape(len(rewards), -1) / limit_units
        dual = rewards.sum() + prices @ (high - usage.sum(axis=0))
        if master is None:
            master = _Master(high, rewards)
        else:
            noise = 1e-11 * span + 1e-14 * abs(dual)
            at_edge = np.abs(prices - centre).max(initial=0) >= 0.999 * radius
            if at_edge and upper - dual >= 0.5 * (upper - promised) - noise:
                radius *= 2
            elif dual > upper + noise:
                radius *= 0.8
        if dual < upper:
            upper, centre = dual, prices
        if upper < least / units.reward - 1e3 * span:
            blamed = np.abs(centre.reshape(bounds.shape)).max(axis=0)
            raise infeasible(arrays, np.flatnonzero(blamed > 1e-3 * blamed.max()), where)

        master.add(rewards, usage)
        edges = np.maximum(centre - radius, least_price), centre + radius
        weights, value, used, promised, prices = master.solve(*edges)
        best = (centre * units.reward / limit_units).reshape(bounds.shape)
        found = Certificate(value * units.reward, max(upper, value) * units.reward, best)
        within = (np.maximum(used - high, low - used) <= FEASIBLE).all()
        if within and found.accuracy <= allowed_gap(arrays, len(bounds), found.upper, tolerance):
            return weights, found
    raise SolverError(
        f"the decomposed solver did not reach a relative gap of {tolerance:g} in {most_rounds} "
        "rounds; solver='highs' solves the whole LP instead"
    )


class _Master:
    """Columns: buying and selling each limit, then the groups' plans. Rows: limits, then groups."""

    def __init__(self, bounds: Floats, first_rewards: Floats) -> None:
        n_limits, n_groups = len(bounds), len(first_rewards)
        trade = sparse.eye_array(n_limits + n_groups, n_limits, format="csc")
        rows = _MAGNIFY * np.concatenate([bounds, np.ones(n_groups)])
        matrix = sparse.hstack([-trade, trade], format="csc")
        self._solver = Solver(
            LinearProgram(np.zeros(2 * n_limits), matrix, rows, rows), primal=True
        )
        self._baseline = first_rewards  # a group's weights sum to 1, so its level is immaterial
        self._rewards, self._usage = np.zeros(0), np.zeros((0, n_limits))

    def add(self, rewards: Floats, usage: Floats) -> None:
        matrix = sparse.csc_array(np.vstack([usage.T, np.eye(len(rewards))]))
        self._solver.add_columns(_MAGNIFY * (rewards - self._baseline), matrix)
        self._rewards = np.concatenate([self._rewards, rewards])
        self._usage = np.vstack([self._usage, usage])

    def solve(self, sell: Floats, buy: Floats) -> tuple[Floats, float, Floats, float, Floats]:
        """The weights, their reward and usage, their reward after trading, and the prices."""
        trade = np.concatenate([-buy, sell])
        self._solver.set_objective(_MAGNIFY * trade)
        traded, weights = np.split(self._solver.solve().clip(min=0) / _MAGNIFY, [len(trade)])
        prices = np.clip(self._solver.duals()[: len(buy)] / _MAGNIFY, sell, buy)
        value = float(weights @ self._rewards)
        by_round = weights.reshape(-1, len(self._baseline))
        return by_round, value, weights @ self._usage, value + traded @ trade, prices
