"""Positions from the edges' translations, given the rotations, and the edges whose translation is wrong.

With the rotations known, each edge gives the offset R_i t between two positions, and the problem is linear. Least
squares would spread a false loop closure over its long cycle, where it could not be seen. So edges are accepted
from a spanning tree outwards, each tested against the error that the accepted ones predict between its ends.
"""
