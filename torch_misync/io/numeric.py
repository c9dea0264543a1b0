"""What the formats of bare numbers share."""

from collections.abc import Iterator

from .source import Source, blank_separated, is_number


def refuse_damaged(source: Source, titles: list[list[str]], width: int) -> None:
    """Among the words of the `titles`, a line of the rows' `width` that is mostly numbers is a row with a typo."""
    for number, title in enumerate(titles):
        others = [word for word in title if not is_number(word)]
        if len(title) == width > 3 and 0 < 2 * len(others) < width:
            raise source.error(f"has {others[0][:40]!r} where a number should be", number)


def _fields(line: str) -> list[str]:
    return blank_separated(line).split()


def _is_row(fields: list[str]) -> bool:
    return len(fields) > 2 and all(map(is_number, fields))


def rows(source: Source) -> Iterator[tuple[int, str]]:
    """The lines from the first that is all numbers on, without blank ones. Titles stand before it."""
    lines = source.lines
    start = next((number for number, line in enumerate(lines) if _is_row(_fields(line))), None)
    if start is None:
        return
    refuse_damaged(source, list(map(_fields, lines[:start])), len(_fields(lines[start])))
    for number in range(start, len(lines)):
        if text := blank_separated(lines[number]).strip():
            yield number, text
