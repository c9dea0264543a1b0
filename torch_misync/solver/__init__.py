"""The solver behind `torch_misync.solve`. Private, but for `Solution`.

Start reading at driver.py. docs/method.md explains each stage, and docs/glossary.md the terms. Shapes count N nodes, E
edges and G graphs; C is 4 in space and 2 in the plane.
"""

from .driver import Options, solve_listing
from .effort import Plan
from .problem import Problem
from .solution import Solution

__all__ = ["Options", "Plan", "Problem", "Solution", "solve_listing"]
