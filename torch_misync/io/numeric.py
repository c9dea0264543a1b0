"""What the formats of bare numbers share."""

from collections.abc import Iterator

from .source import Source, blank_separated, is_number


def rows(source: Source) -> Iterator[tuple[int, str]]:
    """The lines from the first that is all numbers on, without blank ones. Titles stand before it."""
    started = False
    for number, line in enumerate(source.lines):
        text = blank_separated(line).strip()
        started = started or (len(text.split()) > 2 and all(map(is_number, text.split())))
        if started and text:
            yield number, text
