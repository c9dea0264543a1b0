"""Absolute rotations: starts, moves, refinement and the noise. Private, but for `Solution`."""

from .driver import Options, solve_listing
from .effort import Plan
from .problem import Problem
from .solution import Solution

__all__ = ["Options", "Plan", "Problem", "Solution", "solve_listing"]
