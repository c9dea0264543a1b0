"""What the formats of bare numbers share."""

from collections.abc import Iterator

from .source import Source, blank_separated, is_number


def refuse_damaged(source: Source, titles: list[list[str]], width: int) -> None:
    """Among the words of the `titles`, a line of the rows' `width` that is mostly numbers is a row with a typo."""
    for number, title in enumerate(titles):
        others = [word for word in title if not is_number(word)]
        if len(title) == width > 3 and 0 < 2 * len(others) < width:
            raise source.error(f"has {others[0][:40]!r} where a number should be", number)


def rows(source: Source) -> Iterator[tuple[int, str]]:
    """The lines from the first that is all numbers on, without blank ones. Titles stand before it."""
    started, titles = False, list[list[str]]()
    for number, line in enumerate(source.lines):
        text = blank_separated(line).strip()
        if not started:
            words = text.split()
            if started := len(words) > 2 and all(map(is_number, words)):
                refuse_damaged(source, titles, len(words))
            titles.append(words)
        if started and text:
            yield number, text
