"""Simulation: the compiled loop, its estimates, and running many of them."""
