"""`static=True`. method.py is the method; consensus.py runs it on the user's arrays."""

from .consensus import StaticConsensus
from .tables import StaticTables

__all__ = ["StaticConsensus", "StaticTables"]
