"""The solver behind `torch_misync.solve`. Private, but for `Solution`.

Start reading at driver.py. docs/method.md explains each step, and docs/glossary.md the terms.
"""

from .driver import solve_problem
from .options import SolveOptions
from .report import one_per_edge
from .solution import Solution
from .symmetric import solve_symmetric

__all__ = ["Solution", "SolveOptions", "one_per_edge", "solve_problem", "solve_symmetric"]
