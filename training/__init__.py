"""Recipes for learning with `MultiIrrepSync`: run `python -m training --help` in the checkout."""
