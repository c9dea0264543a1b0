"""The search for poses among symmetric nodes, for the solver and the refined layer. Private. Start at search.py."""

from .search import SymmetricSearch

__all__ = ["SymmetricSearch"]
