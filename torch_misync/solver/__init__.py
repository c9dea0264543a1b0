"""The solver behind `torch_misync.solve`. Private, but for `Solution`.

Start reading at driver.py. docs/method.md explains each step, and docs/glossary.md the terms.
"""

from .driver import solve_problem
from .options import SolveOptions
from .solution import Solution

__all__ = ["Solution", "SolveOptions", "solve_problem"]
