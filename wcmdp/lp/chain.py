"""The value and occupancy of one Markov chain with rewards.

The chain is solved by state reduction (Grassmann, Taksar and Heyman). It never subtracts, so it
stays accurate when probabilities are as small as 1e-10, and it finds the recurrent classes on the
way: the last state of a class, its *root*, has nowhere left to go. Large chains first try plain
iteration, which is much faster when they mix well.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from wcmdp.common import Floats, Ints, read_only
from wcmdp.jit import allocating_kernel, kernel
from wcmdp.model.arrays import Arrays

MOST_DENSE_STATES = 6000
_ALWAYS_REDUCE = 100  # states


class Arms(NamedTuple):
    """The parts of `Arrays` that kernels read."""

    first_state: Ints
    first_pair: Ints
    row_start: np.ndarray  # the transitions, in compressed rows
    successor: np.ndarray
    probability: Floats
    rewards: Floats
    usage: Floats
    discount: float


def arms_of(arrays: Arrays) -> Arms:
    matrix = arrays.transitions
    return Arms(
        first_state=arrays.first_state,
        first_pair=arrays.first_pair,
        row_start=matrix.indptr,
        successor=matrix.indices,
        probability=matrix.data,
        rewards=arrays.rewards,
        usage=arrays.usage,
        discount=arrays.discount,
    )


class Chain(NamedTuple):
    """The n states of one type under a fixed policy. `evaluate` fills in the last three."""

    offset: int  # the number of the type's first state
    pairs: Ints  # (n,): the pair that each state takes
    rewards: Floats
    start: Floats  # where the arms begin
    gain: Floats  # from each state; 0 with a discount
    values: Floats  # the bias, or the discounted value
    occupancy: Floats  # sums to 1; without a discount, it lies on the class of the largest gain


def solve_chain(matrix: Floats, rewards: Floats, discount: float) -> tuple[Floats, Floats]:
    """The `gain` and `values` for a dense matrix of `MOST_DENSE_STATES` rows at most."""
    rows, n = sparse.csr_array(matrix), len(rewards)
    index = rows.indptr.astype(np.int32, copy=False), rows.indices.astype(np.int32, copy=False)
    parts = np.array([0, n]), np.arange(n + 1), *index, rows.data, rewards.copy(), np.zeros((n, 0))
    chain = Chain(0, np.arange(n), rewards.copy(), *np.ones((4, n)))
    evaluate(Arms._make([*map(read_only, parts), discount]), chain, room_for(n))
    return chain.gain, chain.values


@allocating_kernel
def evaluate(arms: Arms, chain: Chain, room: Floats) -> bool:
    """Solve `chain`, and say whether that worked. `room` is scratch from `room_for`."""
    n = len(chain.pairs)
    if n > _ALWAYS_REDUCE and _iterate(arms, chain, room):
        return True
    if n > MOST_DENSE_STATES:
        return False
    matrix = room[: n * n].reshape((n, n))
    work = room[n * n : n * n + 8 * n].reshape((8, n))
    place = work[7].view(np.int64)
    for s in range(n):
        place[s] = s
    if _reduce(arms, chain, place, matrix, work) > 1e3 * n:
        # The bias is measured from the roots, and is lost in rounding if one is rarely visited.
        for k, s in enumerate(np.argsort(work[6], kind="mergesort")):
            place[s] = k
        _reduce(arms, chain, place, matrix, work)
    return True


@allocating_kernel
def room_for(n_states: int) -> Floats:
    return np.empty((n_states if n_states <= MOST_DENSE_STATES else 0) ** 2 + 8 * n_states)


@kernel
def _reduce(arms: Arms, chain: Chain, place: Ints, matrix: Floats, work: Floats) -> float:
    """Solve the chain with state s in row `place[s]`; return the longest return time of a root.

    Leaves in `work[6]` how often each state is visited for one visit to its root.
    """
    n = len(place)
    pivot, is_root, gain, values, time, visits = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
    )
    matrix[:] = 0.0
    for s in range(n):
        pair = chain.pairs[s]
        for entry in range(arms.row_start[pair], arms.row_start[pair + 1]):
            column = place[arms.successor[entry] - chain.offset]
            matrix[place[s], column] = arms.discount * arms.probability[entry]
        gain[place[s]], time[s] = chain.rewards[s], 1.0
    _factor(matrix, 1.0 - arms.discount, pivot, is_root)

    _forward(matrix, gain)
    _forward(matrix, time)
    best, longest = -1, 0.0
    for k in range(n):
        gain[k] = gain[k] / time[k] if is_root[k] else 0.0  # reward over time, between returns
        if is_root[k]:
            longest = max(longest, time[k])
            best = k if best < 0 or gain[k] > gain[best] else best
    _forward(matrix, gain)
    _backward(matrix, pivot, gain)

    for s in range(n):
        values[place[s]] = chain.rewards[s] - gain[place[s]]
    _forward(matrix, values, is_root)
    _backward(matrix, pivot, values)

    for k in range(n):
        time[k], visits[k] = is_root[k], k == best
    if best < 0:
        for s in range(n):
            visits[place[s]] = chain.start[s]
    _transposed(matrix, pivot, time)
    _transposed(matrix, pivot, visits)
    total = max(visits.sum(), 1e-300)
    for s in range(n):
        k = place[s]
        chain.gain[s], chain.values[s], chain.occupancy[s] = gain[k], values[k], visits[k] / total
        work[6, s] = time[k]
    return longest


@kernel
def _factor(matrix: Floats, stop: float, pivot: Floats, is_root: Floats) -> None:
    """Factor `I − matrix` in place, with each root's row replaced by that of the identity."""
    n = len(pivot)
    pivot[:] = stop  # until row k's turn: its chance to stop, or to reach a root
    for k in range(n):
        ahead = matrix[k, k + 1 :]
        stops, leaves = pivot[k], pivot[k] + ahead.sum()
        is_root[k] = leaves == 0
        if leaves == 0:
            stops = leaves = 1.0
        pivot[k] = leaves
        for i in range(k + 1, n):
            factor = matrix[i, k] = matrix[i, k] / leaves
            if factor != 0:
                pivot[i] += factor * stops
                row = matrix[i, k + 1 :]
                for j in range(len(ahead)):
                    row[j] += factor * ahead[j]


@kernel
def _forward(matrix: Floats, vector: Floats, zero: Floats | None = None) -> None:
    for i in range(len(vector)):
        for k in range(i):
            vector[i] += matrix[i, k] * vector[k]
        if zero is not None and zero[i]:
            vector[i] = 0.0


@kernel
def _backward(matrix: Floats, pivot: Floats, vector: Floats) -> None:
    for k in range(len(vector) - 1, -1, -1):
        for j in range(k + 1, len(vector)):
            vector[k] += matrix[k, j] * vector[j]
        vector[k] /= pivot[k]


@kernel
def _transposed(matrix: Floats, pivot: Floats, vector: Floats) -> None:
    n = len(vector)
    for k in range(n):
        vector[k] /= pivot[k]
        for j in range(k + 1, n):
            vector[j] += vector[k] * matrix[k, j]
    for i in range(n - 1, -1, -1):
        for k in range(i):
            vector[k] += vector[i] * matrix[i, k]


@kernel
def _iterate(arms: Arms, chain: Chain, room: Floats) -> bool:
    """Relative value iteration and power iteration, for as long as they beat a reduction."""
    n, discount = len(chain.pairs), arms.discount
    values, occupancy, next_values, next_occupancy = chain.values, chain.occupancy, room, room[n:]
    entries, scale, mass = 0, 0.0, chain.start.sum()
    for s in range(n):
        entries += arms.row_start[chain.pairs[s] + 1] - arms.row_start[chain.pairs[s]]
        scale = max(scale, abs(chain.rewards[s]))
        values[s], occupancy[s] = 0.0, 1.0 / n
    for _ in range(min(n**3 // (20 * entries) + 20, 200_000)):
        for s in range(n):
            next_occupancy[s] = (1 - discount) * (chain.start[s] / mass if mass else 1.0 / n)
        for s in range(n):
            ahead, leaving = 0.0, discount * occupancy[s]
            for entry in range(arms.row_start[chain.pairs[s]], arms.row_start[chain.pairs[s] + 1]):
                j = np.uint32(arms.successor[entry] - chain.offset)
                ahead += arms.probability[entry] * values[j]
                next_occupancy[j] += arms.probability[entry] * leaving
            next_values[s] = chain.rewards[s] + discount * ahead
        low, high, moved = np.inf, -np.inf, 0.0
        for s in range(n):
            change = next_values[s] - values[s]
            low, high = min(low, change), max(high, change)
            moved += abs(next_occupancy[s] - occupancy[s])
            values[s], occupancy[s] = next_values[s] - next_values[0], next_occupancy[s]
        if high - low <= 1e-13 * scale and moved <= 1e-13:
            step = (low + high) / 2
            for s in range(n):
                chain.gain[s] = step if discount == 1 else 0.0
                values[s] += 0.0 if discount == 1 else step / (1 - discount)
            return True
    return False
