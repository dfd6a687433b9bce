"""Exact values for a few arms, by dynamic programming over their counts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wcmdp.analysis.count_space import CountSpace
from wcmdp.analysis.decisions import Decisions
from wcmdp.common import Bools, Floats, Ints, finite_number
from wcmdp.errors import InfeasibleError, LimitError, ModelError, SolverError
from wcmdp.lp.chain import solve_chain
from wcmdp.lp.conflict import infeasible
from wcmdp.lp.units import solver_units
from wcmdp.model.arrays import Arrays
from wcmdp.model.base import WeaklyCoupledMDP, arrays_of
from wcmdp.model.limits import require_within
from wcmdp.model.population import checked_arms, initial_counts
from wcmdp.policies.base import controller_for
from wcmdp.policies.controller import Setting

WORK_LIMIT = 1e11  # multiply-adds: about two minutes
_TYPICAL_SWEEPS = 6
_MOST_SWEEPS = 500
_DECISION_WORK = 2e5  # what asking a policy once is worth


def optimal_gain(
    model: WeaklyCoupledMDP,
    n_arms: int | None = None,
    initial: Any = None,
    *,
    work_limit: float = WORK_LIMIT,
) -> float:
    """Return the most that any policy can earn per arm: a gain or, by the criterion, a total.

    `initial` is as for `simulate`. Under `Average` it is needed only if the gain depends on it.

    Raises
    ------
    LimitError
        At once, if the arms have over 6,000 possible counts, or if the estimated work in
        multiply-adds is past `work_limit`.

    Examples
    --------
    >>> import wcmdp
    >>> round(optimal_gain(wcmdp.instances.load("cycle3"), 10), 7)
    0.1156218
    """
    arrays, start, space = _set_up(model, n_arms, initial)
    _afford(0 if arrays.periods else space.matrix_work, work_limit)
    decisions = Decisions(arrays, arrays.by_type(start), space)
    sweeps = arrays.periods or _TYPICAL_SWEEPS
    _afford(
        sweeps * (decisions.work + (0 if arrays.periods else space.matrix_work / 2)), work_limit
    )
    solve = _backward_induction if arrays.periods else _policy_iteration
    values = solve(arrays, space, decisions)
    value = values[space.rank(start[None])[0]]
    if value == -np.inf:
        where = f"at every step by {start.sum():,} whole arms from this start"
        raise infeasible(arrays, range(len(arrays.bounds)), where)
    _require_one_gain(arrays, initial, values[values > -np.inf])
    return float(value)


def policy_gain(
    model: WeaklyCoupledMDP,
    policy: Any,
    n_arms: int | None = None,
    initial: Any = None,
    *,
    work_limit: float = WORK_LIMIT,
) -> float:
    """Return exactly what `policy` earns per arm; the rest is as for `optimal_gain`.

    The policy must decide from the counts alone, which FTVA, ID and the random policy do not. A
    policy of your own must also be deterministic; repeated calls are used to check that.
    """
    arrays, start, space = _set_up(model, n_arms, initial)
    _afford((arrays.periods or 1) * (space.matrix_work + space.size * _DECISION_WORK), work_limit)
    first, n_arms = int(space.rank(start[None])[0]), int(start.sum())
    if arrays.periods:
        chances, total = np.eye(1, space.size, first)[0], 0.0
        for period in range(arrays.periods):
            step, later = _stepper(policy, Setting(arrays, n_arms, period), space), 0 * chances
            for rank in np.flatnonzero(chances).tolist():
                reward, row = step(rank)
                total, later = total + chances[rank] * reward, later + chances[rank] * row
            chances = later
        return float(total + chances @ space.counts @ arrays.terminal / n_arms)

    step = _stepper(policy, Setting(arrays, n_arms), space)
    matrix, rewards = np.eye(space.size), np.zeros(space.size)
    waiting, seen = [first], np.arange(space.size) == first
    everywhere = initial is None and arrays.discount == 1
    while waiting:
        rank = waiting.pop()
        rewards[rank], matrix[rank] = step(rank)
        waiting += np.flatnonzero((matrix[rank] > 0) & ~seen).tolist()
        seen |= matrix[rank] > 0
    for rank in np.flatnonzero(~seen & everywhere).tolist():
        try:
            rewards[rank], matrix[rank] = step(rank)
            seen[rank] = True
        except InfeasibleError:
            continue
    gains, values = solve_chain(matrix, rewards, arrays.discount)
    _require_one_gain(arrays, initial, gains[_safe(matrix, seen)])
    return float((gains if arrays.discount == 1 else values)[first])


def _set_up(model: WeaklyCoupledMDP, n_arms: Any, initial: Any) -> tuple[Arrays, Ints, CountSpace]:
    arrays = arrays_of(model)
    start = initial_counts(arrays, initial, checked_arms(arrays, n_arms))
    return arrays, start, CountSpace(arrays, arrays.by_type(start))


def _afford(work: float, limit: float) -> None:
    if limit != np.inf and work > finite_number("work_limit", limit):
        raise LimitError(
            f"the exact value takes about {work:.1e} multiply-adds, past the limit of {limit:.1e}; "
            "use fewer arms, or raise work_limit"
        )


def _require_one_gain(arrays: Arrays, initial: Any, gains: Floats) -> None:
    matters = initial is None and not arrays.is_total
    if matters and np.ptp(gains) > 1e-8 * solver_units(arrays).reward + 1e-12 * abs(gains[0]):
        raise ModelError(
            f"the gain depends on where the arms start, from {gains.min():.6g} to "
            f"{gains.max():.6g}; say where with initial=..."
        )


def _safe(matrix: Floats, safe: Bools) -> Bools:
    """Those of the `safe` counts from which the chain never leaves them."""
    while (leaving := safe & (matrix @ ~safe > 0)).any():
        safe = safe & ~leaving
    return safe


def _stepper(
    policy: Any, setting: Setting, space: CountSpace
) -> Callable[[int], tuple[float, Floats]]:
    """From the rank of some counts to the policy's mean reward there, and the next counts."""
    arrays, controller, limits = setting.arrays, controller_for(policy, setting), setting.limits

    def step(rank: int) -> tuple[float, Floats]:
        reward, row = 0.0, np.zeros(space.size)
        for chance, taken in controller.outcomes(space.counts[rank].copy()):
            require_within(arrays, limits, taken, f"the policy {type(policy).__name__}")
            reward += chance * float(taken @ arrays.rewards) / setting.n_arms
            row += chance * space.next_counts(taken)
        return reward, row

    return step


def _backward_induction(arrays: Arrays, space: CountSpace, decisions: Decisions) -> Floats:
    values = space.counts @ arrays.terminal / space.counts[0].sum()
    for period in reversed(range(arrays.periods or 0)):
        scores = decisions.rewards + decisions.expectations(values)
        values = decisions.best(np.where(decisions.allowed_in(period), scores, -np.inf))
    return values


def _policy_iteration(arrays: Arrays, space: CountSpace, decisions: Decisions) -> Floats:
    """Howard's method for several recurrent classes, which periods do not trouble either."""
    usable, origin = decisions.allowed_in(0), decisions.origin
    alive = np.ones(space.size, dtype=bool)
    while (stuck := alive & (np.bincount(origin[usable], minlength=space.size) == 0)).any():
        alive &= ~stuck
        usable &= decisions.expectations(1.0 * ~alive) == 0
    if not alive.any():
        return np.full(space.size, -np.inf)

    matrix, rewards = np.eye(space.size), np.zeros(space.size)
    chosen, scores = np.full(space.size, -1), np.where(usable, decisions.rewards, -np.inf)
    changing, noise = alive, 1e-11 * np.abs(arrays.rewards).max()
    for _ in range(_MOST_SWEEPS):
        best = np.flatnonzero((scores == decisions.best(scores)[origin]) & changing[origin])
        chosen[origin[best]] = best
        for rank in np.flatnonzero(changing):
            matrix[rank] = space.next_counts(decisions.taken(chosen[rank]))
            rewards[rank] = decisions.rewards[chosen[rank]]
        gains, values = solve_chain(matrix, rewards, arrays.discount)
        eligible = usable
        if np.ptp(gains[alive]) > noise:
            reached = np.where(usable, decisions.expectations(gains), -np.inf)
            eligible = usable & (reached >= decisions.best(reached)[origin] - noise)
        scores = decisions.rewards + arrays.discount * decisions.expectations(values)
        scores[~eligible] = -np.inf
        margin = noise + 1e-12 * np.abs(values).max()
        changing = alive & (decisions.best(scores) > scores[chosen] + margin)
        if not changing.any():
            return np.where(alive, gains if arrays.discount == 1 else values, -np.inf)
    raise SolverError(f"policy iteration over counts did not settle in {_MOST_SWEEPS} sweeps")
