"""What the graph says of each edge before there is any answer. Private. Start reading at rating.py."""

from .consistency import cycle_support, triangles_are_random
from .cycles import count_cycles, find_cycles
from .gravity import weigh_by_gravity
from .odometry import odometry_odds
from .rating import Rating, rate_edges

__all__ = [
    "Rating",
    "count_cycles",
    "cycle_support",
    "find_cycles",
    "odometry_odds",
    "rate_edges",
    "triangles_are_random",
    "weigh_by_gravity",
]
