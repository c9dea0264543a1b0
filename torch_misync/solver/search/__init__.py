"""The search for the right basin: starts, moves, and the choice among candidates."""
