"""The only file that knows HiGHS."""

import functools
import itertools
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from wcmdp.core.types import Bools, Floats, Ints
from wcmdp.errors import InfeasibleError, LimitError, SolverError

TOLERANCE = 1e-9
_INTERRUPTIBLE_ENTRIES = 100_000  # a smaller LP ends before Ctrl-C would be missed
_MOST_POLLS = 30_000  # of an integer program, which asks whether to go on after each piece of work
_Status = highspy.HighsModelStatus

# `threads` is left alone: HiGHS fails if it differs from what the process used first.
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "mip_feasibility_tolerance": TOLERANCE,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 1e-7,
    # Limits on work, unlike one on time, give the same answer in every run.
    "mip_max_stall_nodes": 100,
    "mip_max_nodes": 20_000,
    # Programs arrive scaled. Scaling again would make HiGHS solve twice, at these tolerances.
    "simplex_scale_strategy": 0,
    "simplex_strategy": 1,  # dual
    "solver": "choose",
    "small_matrix_value": 1e-12,  # the least it takes; smaller entries are dropped
}
_RETRIES = (
    {"simplex_scale_strategy": 2},
    {"simplex_strategy": 4},  # primal
    {"presolve": "on", "solver": "ipm"},
)

if hasattr(os, "register_at_fork"):
    # A forked child would wait for ever on worker threads that were not copied.
    os.register_at_fork(before=functools.partial(highspy.Highs.resetGlobalScheduler, True))


class UnboundedError(SolverError):
    """The objective can grow without limit."""


@dataclass(frozen=True)
class LinearProgram:
    """Maximise `objective · v` with `row_low ≤ matrix @ v ≤ row_high` and `low ≤ v ≤ high`."""

    objective: Floats
    matrix: sparse.csc_array
    row_low: Floats
    row_high: Floats
    low: Floats | float = 0.0
    high: Floats | float = np.inf
    integer: Bools | None = None


class Solver:
    """One program kept inside HiGHS, so that each solve starts from the last one's basis."""

    def __init__(
        self, program: LinearProgram, presolve: bool = False, primal: bool = False
    ) -> None:
        """`primal` suits a program that changes in its columns, not in its right-hand side."""
        self._highs = highspy.Highs()
        self._options = _OPTIONS | {"presolve": "on" if presolve else "off"}
        if primal:
            most = 2000 + 20 * len(program.row_low)  # it can stall for ever, and a retry mends that
            self._options |= {"simplex_strategy": 4, "simplex_iteration_limit": most}
        if np.abs(program.matrix.data).max(initial=0) > 1e4:  # an outlier among the costs
            self._options["simplex_scale_strategy"] = 2
        self._set(self._options)
        self._n_entries = 0
        self._is_integer = program.integer is not None
        empty = sparse.csr_array((len(program.row_low), 1))
        self.add_rows(empty, program.row_low, program.row_high)
        self.add_columns(program.objective, program.matrix, program.low, program.high)
        self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        if program.integer is not None:
            columns = np.flatnonzero(program.integer).astype(np.int32)
            self._highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), "u1"))

    def add_columns(
        self,
        objective: Floats,
        matrix: sparse.csc_array,
        low: Floats | float = 0.0,
        high: Floats | float = np.inf,
    ) -> None:
        n, self._n_entries = len(objective), self._n_entries + matrix.nnz
        status = self._highs.addCols(
            n,
            objective,
            np.full(n, low),
            np.full(n, high),
            matrix.nnz,
            matrix.indptr[:-1].astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
        )
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused the program: its numbers span too wide a range")

    def add_rows(self, matrix: sparse.csr_array, low: Floats, high: Floats) -> None:
        starts, columns = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self._highs.addRows(len(low), low, high, matrix.nnz, starts, columns, matrix.data)

    def set_rows(self, rows: Ints, low: Floats, high: Floats) -> None:
        change = self._highs.changeRowBounds
        for row in zip(rows.tolist(), low.tolist(), high.tolist(), strict=True):
            change(*row)

    def set_column(self, column: int, low: float, high: float) -> None:
        self._highs.changeColBounds(column, low, high)

    def set_objective(self, leading: Floats) -> None:
        """Change the objective of the first columns."""
        self._highs.changeColsCost(len(leading), np.arange(len(leading), dtype=np.int32), leading)

    def solve(self) -> Floats:
        """Return an optimal point, or raise.

        The one exception is an integer program at its work limit, which gives the best whole point
        found. Callers check those against the limits.
        """
        status = self._run()
        stopped = status in (_Status.kSolutionLimit, _Status.kInterrupt)
        if stopped and (found := self._highs.getSolution()).value_valid:
            return np.array(found.col_value)
        if stopped:
            raise LimitError("an integer program passed its limit with no answer")
        if status == _Status.kInfeasible and self._is_integer:
            raise InfeasibleError("the program has no feasible point")
        # A warm start now and then ends as "unknown", and a cold one mends it.
        for options in _RETRIES:
            if status in (_Status.kOptimal, _Status.kUnbounded):
                break
            self._highs.clearSolver()
            self._set(options)
            status = self._run()
            self._set(self._options)
            if status == _Status.kInfeasible:
                raise InfeasibleError("the program has no feasible point")
        if status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible):
            raise UnboundedError("HiGHS found the program unbounded")
        if status != _Status.kOptimal:
            raise SolverError(
                f"HiGHS ended with status {self._highs.modelStatusToString(status)!r}, also from "
                "a cold start; look for rewards, costs or probabilities of extreme size"
            )
        return np.array(self._highs.getSolution().col_value)

    def duals(self) -> Floats:
        """The derivative of the optimal value in the bound of each row."""
        return np.array(self._highs.getSolution().row_dual)

    def basis(self) -> Ints:
        """The basic variables, ascending. The slack of row i is numbered `columns + i`."""
        _, basic = self._highs.getBasicVariables()
        return np.sort(np.where(basic < 0, self._highs.getNumCol() - 1 - basic, basic))

    def _run(self) -> Any:
        large = self._is_integer or self._n_entries > _INTERRUPTIBLE_ENTRIES
        with _interruptible(self._highs, self._is_integer) if large else nullcontext():
            self._highs.run()
        return self._highs.getModelStatus()

    def _set(self, options: dict) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)


@contextmanager
def _interruptible(highs: Any, limited: bool) -> Iterator[None]:
    """Let Ctrl-C stop a solve. Python handles a signal only while it runs, here in a callback."""
    in_main = threading.current_thread() is threading.main_thread()
    listens = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    pressed: list[Any] = []
    polls = itertools.count()

    def poll(event: Any) -> None:
        event.data_in.user_interrupt = bool(pressed) or (limited and next(polls) > _MOST_POLLS)

    hooks = highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt
    if listens:
        signal.signal(signal.SIGINT, lambda *received: pressed.append(received))
    try:
        for hook in hooks:
            hook.subscribe(poll)
        yield
    finally:
        for hook in hooks:
            hook.unsubscribe(poll)
        if listens:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed:
        raise KeyboardInterrupt
