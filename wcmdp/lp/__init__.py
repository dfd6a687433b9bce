"""Linear programs: their Pyomo formulations, the solvers, the relaxation and the planners."""
