"""Text without a header, whose lines hold image names and then numbers."""

from collections.abc import Sequence

import numpy as np

from .source import Source, blank_separated, is_number

Shape = tuple[int, int]
"""How many names, and how many numbers, stand on a line."""


def _split(line: str, names: int) -> tuple[list[str], str]:
    """The names, in which # and % start no comment, and the rest."""
    separator = next((mark for mark in ";," if mark in "".join(line.split()[:1]) and line.count(mark) > 2), None)
    parts = [] if line.lstrip().startswith("#") else line.split(separator, names)
    return [part.strip() for part in parts[:names]], blank_separated("".join(parts[names:]))


def _fits(line: str, shape: Shape) -> bool:
    names, rest = _split(line, shape[0])
    numbers = rest.split()
    return len(numbers) == shape[1] and all(map(is_number, numbers)) and not is_number(names[-1].replace(",", "."))


def find_shape(source: Source, shapes: Sequence[Shape]) -> Shape | None:
    """The first of `shapes` that a line has. None if there is a row of numbers alone."""
    lines = [] if source.first_row[1] else source.lines[:200]
    return next((shape for line in lines for shape in shapes if _fits(line[:2000], shape)), None)


def named_rows(source: Source, shape: Shape) -> tuple[list[int], list[list[str]], np.ndarray]:
    """The line numbers, the names on each, and the numbers: NaN for a single image that is lost. Titles come first."""
    start = next(number for number, line in enumerate(source.lines) if _fits(line, shape))
    source.refuse_damaged([_split(line, shape[0])[1].split() for line in source.lines[:start]], shape[1])
    rows = {number: _split(line, shape[0]) for number, line in enumerate(source.lines[start:], start)}
    rows = {number: row for number, row in rows.items() if any(row[0])}
    values = source.numbers([rest for _, rest in rows.values()], list(rows), shape[1], lost=shape[0] == 1)
    return list(rows), [names for names, _ in rows.values()], values
