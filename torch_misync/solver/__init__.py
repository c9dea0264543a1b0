"""Absolute rotations: starts, moves, refinement and the noise. Private, but for `Solution`."""

from .driver import Options, solve_listing
from .solution import Solution

__all__ = ["Options", "Solution", "solve_listing"]
