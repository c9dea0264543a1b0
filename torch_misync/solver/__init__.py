"""The solver behind `torch_misync.solve` and the refined layer. Private, but for `Solution`.

Start reading at driver.py. docs/method.md explains each step, and docs/glossary.md the terms.
"""

from .driver import solve_problem
from .plan import Plan
from .positions.locate import Located
from .report import one_per_edge
from .series import solve_series
from .solution import Solution
from .windows import on_views, window_transforms

__all__ = [
    "Located",
    "Plan",
    "Solution",
    "on_views",
    "one_per_edge",
    "solve_problem",
    "solve_series",
    "window_transforms",
]
