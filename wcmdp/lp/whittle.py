"""Whittle indices: for each state, the price of a pull at which resting becomes as good.

Start from the policy that always pulls, and raise the price. Under a fixed policy the advantage of
pulling in a state is `extra reward − price · extra work`, so the next state to turn passive is the
first whose advantage reaches 0. The arm is indexable if no passive state ever turns back.
"""

from typing import NamedTuple

import numpy as np

from wcmdp.common import Floats, Ints
from wcmdp.errors import ModelError, SolverError
from wcmdp.jit import helper, kernel
from wcmdp.lp.chain import Arms, Chain, Room, arms_of, evaluate, new_chain, room_for
from wcmdp.lp.single_arm import expected
from wcmdp.model.arrays import Arrays
from wcmdp.model.base import WeaklyCoupledMDP, arrays_of

_INDEXABLE, _TURNS_BACK, _SEVERAL_GAINS, _UNSOLVED, _UNDECIDED = range(5)
_REWARD, _WORK = range(2)


class _Sweep(NamedTuple):
    idle: Ints
    pull: Ints
    amounts: Floats  # (2, P): the reward and the work of each pair
    extra: Floats  # (2, S): what pulling once rather than resting adds to each
    size: Floats  # (2,): their scale, against which rounding error is judged
    indices: Floats


def whittle_indices(model: WeaklyCoupledMDP) -> Floats:
    """Return the Whittle index of each state of a bandit, under its criterion.

    A state that cannot be pulled has the index `-inf`, and one that is pulled at any price, `inf`.

    Raises
    ------
    ModelError
        If the model is not a bandit, has a finite horizon, or is not indexable.
    """
    arrays = arrays_of(model)
    indices, state = _indices(arrays)
    if state is not None:
        raise ModelError(
            f"the arm is not indexable: as the price of a pull rises, {arrays.name_state(state)} "
            "turns passive and then active again; LPPriority and LPUpdate do not need indexability"
        )
    return indices


def is_indexable(model: WeaklyCoupledMDP) -> bool:
    """Whether a bandit has Whittle indices, under its criterion.

    Raises `ModelError` where the question has no answer, as for an arm with several gains.
    """
    return _indices(arrays_of(model))[1] is None


def _indices(arrays: Arrays) -> tuple[Floats, int | None]:
    """The indices, and a state that turns back if there is one."""
    arrays.require_bandit("a Whittle index")
    if arrays.periods:
        raise ModelError("a Whittle index has no meaning under FiniteHorizon; use LPPriority")
    indices = np.where(arrays.pull >= 0, np.inf, -np.inf)
    amounts = np.array([arrays.rewards, arrays.costs[:, 0]])
    sweep = _Sweep(
        arrays.idle, arrays.pull, amounts, np.zeros((2, len(indices))), np.zeros(2), indices
    )
    chain = new_chain(np.where(arrays.pull >= 0, arrays.pull, arrays.idle), np.ones(len(indices)))
    verdict, state = _sweep_types(arms_of(arrays), chain, sweep, room_for(arrays.most_states))
    if verdict == _SEVERAL_GAINS:
        raise ModelError(
            "Whittle indices are not defined here: under some policy, an arm's long-run average "
            f"from {arrays.name_state(state)} differs from that of other states; "
            "use a Discounted criterion, or LPUpdate"
        )
    if verdict == _UNDECIDED:
        raise ModelError(
            "indexability cannot be decided in floating point: in some state, a pull hardly "
            "changes the pulls made in the long run; use a Discounted criterion, or LPUpdate"
        )
    if verdict == _UNSOLVED:
        raise SolverError("the arm is too large, and mixes too slowly, for Whittle indices")
    return indices, state if verdict == _TURNS_BACK else None


@kernel
def _sweep_types(arms: Arms, chain: Chain, sweep: _Sweep, room: Room) -> tuple[int, int]:
    for i in range(len(arms.first_state) - 1):
        first, end, price = arms.first_state[i], arms.first_state[i + 1], -np.inf
        active, doubtful = 0, False
        for s in range(first, end):
            active += sweep.pull[s] >= 0
        for _ in range(active):
            for row in range(2):
                verdict, state = _measure(arms, chain, sweep, row, first, end, room)
                if verdict != _INDEXABLE:
                    return verdict, state
            price, state = _next_passive(chain, sweep, first, end, price)
            for s in range(first, end):
                no_effect = abs(sweep.extra[_WORK, s]) < 1e-8 * sweep.size[_WORK]
                doubtful |= no_effect and chain.pairs[s] == sweep.pull[s]
            for s in range(first, end):
                passive = sweep.pull[s] >= 0 and chain.pairs[s] == sweep.idle[s]
                if passive and _turns_back(sweep, s, price):
                    return _UNDECIDED if doubtful else _TURNS_BACK, s
            if state < 0:
                break
            sweep.indices[state], chain.pairs[state] = price, sweep.idle[state]
    return _INDEXABLE, 0


@helper
def _measure(
    arms: Arms, chain: Chain, sweep: _Sweep, row: int, first: int, end: int, room: Room
) -> tuple[int, int]:
    """Fill in one row of `extra` and of `size`, under the chain's policy."""
    amounts, largest = sweep.amounts[row], 0.0
    for s in range(first, end):
        chain.rewards[s] = amounts[chain.pairs[s]]
        largest = max(largest, abs(chain.rewards[s]))
    if not evaluate(arms, chain, first, end - first, room):
        return _UNSOLVED, 0
    level, sweep.size[row] = chain.values[first], 0.0
    for s in range(first, end):
        if abs(chain.gain[s] - chain.gain[first]) > 1e-9 * largest:
            return _SEVERAL_GAINS, s
        chain.values[s] -= level
    for s in range(first, end):
        pull, idle = sweep.pull[s], sweep.idle[s]
        if pull >= 0:
            ahead = expected(arms, pull, chain.values, 0) - expected(arms, idle, chain.values, 0)
            sweep.extra[row, s] = amounts[pull] - amounts[idle] + arms.discount * ahead
            sweep.size[row] = max(sweep.size[row], abs(sweep.extra[row, s]), largest)
    return _INDEXABLE, 0


@helper
def _next_passive(
    chain: Chain, sweep: _Sweep, first: int, end: int, price: float
) -> tuple[float, int]:
    """The least price from `price` on at which an active state's advantage is 0; that state."""
    least, state = np.inf, -1
    for s in range(first, end):
        reward, work, crossing = sweep.extra[_REWARD, s], sweep.extra[_WORK, s], np.inf
        if work > 1e-11 * sweep.size[_WORK]:
            crossing = max(reward / work, price)
        elif work >= -1e-11 * sweep.size[_WORK] and reward <= 1e-11 * sweep.size[_REWARD]:
            crossing = price
        if chain.pairs[s] == sweep.pull[s] and crossing < least:
            least, state = crossing, s
    return least, state


@helper
def _turns_back(sweep: _Sweep, state: int, price: float) -> bool:
    """Whether pulling has become the better action again by the time of `price`."""
    reward, work = sweep.extra[_REWARD, state], sweep.extra[_WORK, state]
    if price == np.inf:
        return work < -1e-9 * sweep.size[_WORK]
    return reward - price * work > 1e-9 * (sweep.size[_REWARD] + abs(price) * sweep.size[_WORK])
