"""Asymptotics, bounds and deterministic solvers. None of it ever stands in for a simulation."""
