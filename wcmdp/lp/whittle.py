"""Whittle indices: for each state, the price of a pull at which resting becomes as good.

Start from the policy that always pulls, and raise the price. Under a fixed policy the advantage of
pulling in a state is `extra reward − price · extra work`, so the next state to turn passive is the
first whose advantage reaches 0. The arm is indexable if no passive state ever turns back.
"""

import numpy as np

from wcmdp.common import Floats, Ints
from wcmdp.errors import ModelError, SolverError
from wcmdp.jit import allocating_kernel
from wcmdp.lp.chain import Arms, Chain, arms_of, evaluate, room_for
from wcmdp.model.arrays import Arrays
from wcmdp.model.base import WeaklyCoupledMDP, arrays_of

_INDEXABLE, _TURNS_BACK, _SEVERAL_GAINS, _UNSOLVED = range(4)


def whittle_indices(model: WeaklyCoupledMDP) -> Floats:
    """Return the Whittle index of each state of a bandit, under its criterion.

    A state that cannot be pulled has the index `-inf`.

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
    """Whether a bandit has Whittle indices, under its criterion."""
    return _indices(arrays_of(model))[1] is None


def _indices(arrays: Arrays) -> tuple[Floats, int | None]:
    """The indices, and a state that turns back if there is one."""
    arrays.require_bandit("a Whittle index")
    if arrays.periods:
        raise ModelError("a Whittle index has no meaning under FiniteHorizon; use LPPriority")
    indices = np.full(arrays.n_states, -np.inf)
    verdict, state = _sweep_types(arms_of(arrays), arrays.idle, arrays.pull, indices)
    if verdict == _SEVERAL_GAINS:
        raise ModelError(
            "Whittle indices are not defined here: under some policy, an arm's long-run average "
            f"from {arrays.name_state(state)} differs from that of other states; "
            "use a Discounted criterion, or LPUpdate"
        )
    if verdict == _UNSOLVED:
        raise SolverError("the arm is too large, and mixes too slowly, for Whittle indices")
    return indices, state if verdict == _TURNS_BACK else None


@allocating_kernel
def _sweep_types(arms: Arms, idle: Ints, pull: Ints, indices: Floats) -> tuple[int, int]:
    room = room_for(np.diff(arms.first_state).max())
    for i in range(len(arms.first_state) - 1):
        own = slice(arms.first_state[i], arms.first_state[i + 1])
        verdict, state = _sweep(arms, arms.first_state[i], idle[own], pull[own], indices[own], room)
        if verdict != _INDEXABLE:
            return verdict, arms.first_state[i] + state
    return _INDEXABLE, 0


@allocating_kernel
def _sweep(
    arms: Arms, offset: int, idle: Ints, pull: Ints, indices: Floats, room: Floats
) -> tuple[int, int]:
    n = len(idle)
    pairs, extra, work = np.empty(n, dtype=np.int64), np.zeros((2, n)), np.ones((5, n))
    chain = Chain(offset, pairs, work[0], work[1], work[2], work[3], work[4])
    for s in range(n):
        pairs[s] = pull[s] if pull[s] >= 0 else idle[s]
        indices[s] = np.inf if pull[s] >= 0 else -np.inf
    price, size = -np.inf, np.zeros(2)
    for _ in range(n):
        if not (indices == np.inf).any():
            break
        for row in range(2):
            verdict, state = _extra(arms, chain, idle, pull, row == 1, extra[row], room)
            if verdict != _INDEXABLE:
                return verdict, state
            size[row] = np.abs(extra[row]).max()
        price, state = _next_passive(extra, pairs, pull, price, size)
        for s in range(n):
            if pull[s] >= 0 and pairs[s] == idle[s]:
                advantage = extra[0, s] - price * extra[1, s]
                if state < 0 and extra[1, s] < -1e-9 * size[1]:
                    return _TURNS_BACK, s
                if advantage > 1e-9 * (size[0] + abs(price) * size[1]):
                    return _TURNS_BACK, s
        if state < 0:
            break
        indices[state], pairs[state] = price, idle[state]
    return _INDEXABLE, 0


@allocating_kernel
def _extra(
    arms: Arms, chain: Chain, idle: Ints, pull: Ints, of_work: bool, extra: Floats, room: Floats
) -> tuple[int, int]:
    """What pulling once rather than resting adds in each state, in reward or in work."""
    size = 0.0
    for s, pair in enumerate(chain.pairs):
        chain.rewards[s] = arms.usage[pair, 0] if of_work else arms.rewards[pair]
        size = max(size, abs(chain.rewards[s]))
    if not evaluate(arms, chain, room):
        return _UNSOLVED, 0
    for s in range(len(idle)):
        if abs(chain.gain[s] - chain.gain[0]) > 1e-9 * size:
            return _SEVERAL_GAINS, s
        extra[s] = 0.0
        for pair, sign in ((pull[s], 1.0), (idle[s], -1.0)):
            if pull[s] >= 0:
                extra[s] += sign * (arms.usage[pair, 0] if of_work else arms.rewards[pair])
                for entry in range(arms.row_start[pair], arms.row_start[pair + 1]):
                    ahead = chain.values[arms.successor[entry] - chain.offset] - chain.values[0]
                    extra[s] += sign * arms.discount * arms.probability[entry] * ahead
    return _INDEXABLE, 0


@allocating_kernel
def _next_passive(
    extra: Floats, pairs: Ints, pull: Ints, price: float, size: Floats
) -> tuple[float, int]:
    """The least price from `price` on at which an active state's advantage is 0; that state."""
    least, state = np.inf, -1
    for s in range(len(pairs)):
        if pairs[s] != pull[s]:
            continue
        crossing = np.inf
        if extra[1, s] > 1e-11 * size[1]:
            crossing = max(extra[0, s] / extra[1, s], price)
        elif extra[1, s] >= -1e-11 * size[1] and extra[0, s] <= 1e-11 * size[0]:
            crossing = price
        if crossing < least:
            least, state = crossing, s
    return least, state
