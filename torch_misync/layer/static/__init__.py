"""`static=True`: the method on dense arrays, as a fixed sequence of tensor operations. consensus.py runs the stages.

B scenes have N views each. Spinors `rot` (C, B, N, N) measure R_iᵀ R_j, with a `weight` (B, N, N) that is 0 where
nothing was measured; the polish takes K hypotheses for each pair, on one more axis. There is no branch on a value, and
no custom derivative: autograd follows the steps as they are.
"""

from .consensus import StaticConsensus
from .tables import StaticTables

__all__ = ["StaticConsensus", "StaticTables"]
