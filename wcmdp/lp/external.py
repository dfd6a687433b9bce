"""Solve the Pyomo formulations with any solver that Pyomo can drive."""

import logging
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from wcmdp.common import Floats, show
from wcmdp.errors import InfeasibleError, SolverError


def pyomo_solver(solver: Any) -> Any:
    """The Pyomo solver for a `solver` argument: a name, or a solver object."""
    if not isinstance(solver, str):
        if not hasattr(solver, "solve"):
            raise SolverError(f"solver must be a name or a Pyomo solver, got {show(solver)}")
        return solver
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL):  # it logs a traceback
        found = pyo.SolverFactory(solver)
        available = found.available(exception_flag=False)
    if not available:
        raise SolverError(
            f"Pyomo cannot find the solver {solver!r}; install it, or leave `solver` out for HiGHS"
        )
    return found


def solve_with(solver: Any, model: Any, blocks: list[Any]) -> Floats:
    """Solve `model`, and return the `y` of each of `blocks` as a row."""
    try:
        results = pyomo_solver(solver).solve(model, load_solutions=False)
    except SolverError:
        raise
    except Exception as error:
        raise SolverError(f"the solver {show(solver)} failed: {error}") from error
    status = str(results.solver.termination_condition)
    if status in ("infeasible", "infeasibleOrUnbounded"):
        raise InfeasibleError("the program has no feasible point")
    if status != "optimal":
        raise SolverError(f"the solver {show(solver)} ended with status {status!r}")
    with LoggingIntercept(module="pyomo", level=logging.ERROR):  # it warns of values like -1e-17
        model.solutions.load_from(results)
    model.solutions.clear()
    return np.array([[v.value or 0.0 for v in block.y.values()] for block in blocks]).clip(min=0)
