"""The small linear and integer programs that rounding sometimes needs."""

import numpy as np
from scipy import sparse

from wcmdp.common import Floats, Ints
from wcmdp.errors import InfeasibleError, LimitError, SolverError
from wcmdp.lp.conflict import conflicting_limits, infeasible
from wcmdp.lp.highs import LinearProgram, Solver
from wcmdp.model.arrays import Arrays
from wcmdp.model.limits import Limits, broken_limit
from wcmdp.rounding.ledger import Ledger


def thinned(arrays: Arrays, ledger: Ledger, target: Floats) -> Floats:
    """A plan with the same floors and usage as `target`, and at most M states that are split.

    Mixing columns can leave many arms split between actions of equal merit. A vertex among those
    actions settles nearly all of them, and wastes no budget.
    """
    whole = np.floor(target + ledger.snap)
    pairs = np.flatnonzero(target - whole > ledger.snap)
    matrix = _rows(arrays, ledger.limits, pairs)
    high = matrix @ (target - whole)[pairs]
    low = high.copy()
    low[len(low) - len(arrays.equality) :][~arrays.equality] = -np.inf
    program = LinearProgram(_relative(ledger.worth[pairs]), matrix, low, high, 0.0, 1.0)
    whole[pairs] += Solver(program, presolve=True).solve()
    return whole


def nearest(arrays: Arrays, ledger: Ledger, counts: Ints, target: Floats) -> Ints:
    """The whole arms within every limit that are nearest to `target` in L1; ties go to worth."""
    pairs = np.flatnonzero(counts[arrays.pair_state])
    base = np.floor(target + ledger.snap).astype(np.int64)
    part, worth = (target - base)[pairs].clip(0, 1), 1e-4 * _relative(ledger.worth[pairs])
    # Each pair moves from its floor by a first arm up, further arms up, and arms down. The
    # program sees these small numbers only, so its tolerances do not grow with N.
    matrix, ones = _rows(arrays, ledger.limits, pairs), np.ones(len(pairs))
    program = LinearProgram(
        np.concatenate([2 * part - 1 + worth, worth - 1, -worth - 1]),
        sparse.hstack([matrix, matrix, -matrix], format="csc"),
        *_remaining(arrays, ledger.limits, counts, base),
        high=np.concatenate([ones, counts[arrays.pair_state[pairs]], base[pairs]]),
        integer=np.ones(3 * len(pairs), dtype=bool),
    )
    first, further, down = _whole_solution(arrays, program, counts).reshape(3, -1)
    base[pairs] += first + further - down
    return _confirmed(arrays, ledger.limits, base)


def most_valuable(
    arrays: Arrays, limits: Limits, counts: Ints, values: Floats, whole: bool
) -> Floats:
    """The arms on each pair with the largest total of `values`, within every limit."""
    pairs = np.flatnonzero(counts[arrays.pair_state])
    chosen = np.zeros(arrays.n_pairs)
    program = LinearProgram(
        _relative(values[pairs]),
        _rows(arrays, limits, pairs),
        *_remaining(arrays, limits, counts, chosen),
        integer=np.full(len(pairs), True) if whole else None,
    )
    chosen[pairs] = _solution(arrays, program, counts)
    return chosen.round() if whole else chosen.clip(min=0)


def _rows(arrays: Arrays, limits: Limits, pairs: Ints) -> sparse.csc_array:
    """A row for each state that `pairs` touch, then the limits."""
    _, state = np.unique(arrays.pair_state[pairs], return_inverse=True)
    mass = sparse.csr_array((np.ones(len(pairs)), (state, np.arange(len(pairs)))))
    return sparse.vstack([mass, sparse.csr_array(limits.usage[pairs].T)], format="csc")


def _remaining(
    arrays: Arrays, limits: Limits, counts: Ints, base: np.ndarray
) -> tuple[Floats, Floats]:
    left, used = (counts - arrays.by_state(base))[counts > 0], base @ limits.usage
    return np.concatenate([left, limits.low - used]), np.concatenate([left, limits.high - used])


def _relative(values: Floats) -> Floats:
    return values / (np.abs(values).max(initial=0.0) or 1.0)


def _solution(arrays: Arrays, program: LinearProgram, counts: Ints) -> Floats:
    where = f"by {counts.sum():,} whole arms in these states"
    try:
        return Solver(program, presolve=True).solve()
    except InfeasibleError:
        raise infeasible(arrays, conflicting_limits(program, len(arrays.bounds)), where) from None
    except LimitError as error:
        exact = infeasible(arrays, np.flatnonzero(arrays.equality), where)
        raise LimitError(f"{error} with no answer; it may be that {exact}") from None


def _whole_solution(arrays: Arrays, program: LinearProgram, counts: Ints) -> Ints:
    return _solution(arrays, program, counts).round().astype(np.int64)


def _confirmed(arrays: Arrays, limits: Limits, taken: Ints) -> Ints:
    if (limit := broken_limit(limits, taken)) >= 0:
        raise SolverError(
            f"whole arms meet {arrays.name_limit(limit)} only to within the solver's tolerance; "
            "give its coefficients fewer digits"
        )
    return taken
