"""CSV and TSV with a header: finding it, and reading its cells. reading.py says what the rows mean."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ....conventions import Convention
from ...files.convert import number_names
from ...files.source import Source, blank_separated, is_not_finite, is_number
from ..poses import tum
from . import columns

_TITLE_LINES = 200
_COMMENT = re.compile(r"#(?!N/A|DIV/0|REF!|VALUE!|NAME\?|NUM!|#+[,;\t])")  # But not a spreadsheet's error cell.
FORMULA = re.compile(r"'*[-=+@\t\r]")  # A spreadsheet would run such text, so it is written after an apostrophe.
_NUMERAL = re.compile(r"[-+]([\d.,'\s]*+(e[-+]?\d+)?|inf|nan)\s*", re.IGNORECASE)
_UNKNOWN = ("", "nan", "na", "n/a", "#n/a", "none", "null")


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    names: list[str]
    ids: list[int]  # Two columns in a table of edges, one in a table of nodes. They may hold names.
    rotation: columns.RotationColumns | None  # Only a table of priors may lack it.
    is_trajectory: bool = False  # Its one column of `ids` holds times.

    @property
    def convention(self) -> Convention:
        return Convention(order=self.rotation.order if self.rotation else None)


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _escaped(cells: list[str]) -> list[str]:
    """With an apostrophe before the text that a spreadsheet would run."""
    return [f"'{x}" if FORMULA.match(x) and x[0] != "'" and not _NUMERAL.fullmatch(x) else x for x in cells]


def _id_columns(names: list[str]) -> list[int] | None:
    choices = columns.ENDS, columns.END_NAMES, columns.IDS[:1], columns.NAMES if "frame" in names else (), columns.IDS
    return columns.find(names, tuple(choice for group in (*choices, columns.NAMES) for choice in group))


def _is_tum_title(source: Source, names: list[str]) -> bool:
    """That reader goes by the names too, and is more lenient with them. It takes no rows of empty cells."""
    has_more = _id_columns(names[:8]) or columns.find(names, columns.GRAVITY)  # Prose may follow the eight names.
    if not columns.find_clock(names[:1]) or has_more or not tum.resembles(source):
        return False
    return not any(line.rstrip().endswith((",,", ";;")) and is_number(blank_separated(line)) for line in source.lines)


def _trajectory(source: Source, line: int, delimiter: str, names: list[str]) -> Header | None:
    """The header of a table that has times in place of ids. It must be as wide as the row below it."""
    clock = columns.find_clock(names)
    if not clock:
        return None
    rows = (text for text in source.lines[line + 1 : line + _TITLE_LINES] if text.strip() and not _COMMENT.match(text))
    row: list[str] = next(_split([next(rows, "")[: 1 << 16]], delimiter), [])
    if not len(_filled(row)) <= len(_filled(names)) <= len(row):
        return None
    rotation = columns.find_rotation(source, names, line)
    return Header(line, delimiter, names, list(clock)[:1], rotation, is_trajectory=True) if rotation else None


def _filled(cells: list[str]) -> list[str]:
    """Without the empty ones at the end."""
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)]


def _header(source: Source, line: int, delimiter: str, names: list[str]) -> Header | None:
    if not (ids := _id_columns(names)):
        return None if source.wanted == "edges" else _trajectory(source, line, delimiter, names)
    rotation = columns.find_rotation(source, names, line)
    others = source.wanted == "priors" and columns.find(names, (*columns.GRAVITY, *columns.TIME, ("frame",)))
    return Header(line, delimiter, names, ids, rotation) if rotation or (others and others != ids) else None


def find_header(source: Source) -> Header | None:
    """The first line that names ids, or times, and a rotation. For priors, gravity, a frame or a time will do."""
    nearly = None
    for number, line in enumerate(source.lines[:_TITLE_LINES]):
        for delimiter in (d for d in ",;\t| " if d in line and len(line) < 1 << 16):
            names = [columns.simplify(name) for name in next(_split([line.lstrip("#% ")], delimiter), [])]
            if _is_tum_title(source, names):
                continue
            if header := _header(source, number, delimiter, names):
                for name in (names[k] for k in header.ids + (header.rotation.columns if header.rotation else [])):
                    if names.count(name) > 1:
                        raise source.error(f"has two columns called {name}; rename one", number)
                return header
            resembles = columns.find(names, columns.ENDS) or "qw" in names
            if nearly is None and delimiter != " " and resembles:
                nearly = number
    if nearly is not None and (source.wanted == "edges" or not tum.resembles(source)):
        hint = columns.NAMES_HINT if source.wanted == "edges" else columns.POSE_NAMES_HINT
        raise source.error(f"the header is not understood; {hint}", nearly)
    return None


class Table:
    def __init__(self, source: Source, header: Header) -> None:
        self.source, self.header = source, header
        self.rows: list[list[str]] = []
        self.at: list[int] = []  # The first line of each row,
        self.until: list[int] = []  # and the line after its last.
        width = len(_filled(header.names))
        title = source.lines[header.line]
        body = ("" if _COMMENT.match(line) or line == title else line for line in source.lines[header.line + 1 :])
        reader, end = _split((line + "\n" for line in body), header.delimiter), header.line + 1
        try:
            for row in reader:
                start, end = end, header.line + 1 + reader.line_num
                if not (row and row[0].strip()) and not "".join(row).strip():
                    continue
                if len(row) != width and (len(row) < width or "".join(row[len(header.names) :]).strip()):
                    hint = "is the line cut off?" if len(row) < width else "are there unquoted decimal commas?"
                    raise source.error(f"has {len(row)} fields where the header has {width}; {hint}", start)
                self.rows.append(row)
                self.at.append(start)
                self.until.append(end)
        except csv.Error as error:
            raise source.error(f"is not valid CSV ({error}); check its quotes", end) from None

    @cached_property
    def decimal(self) -> str:
        """A rotation's entries are small, so a mark in one is the decimal mark. Failing that, any comma is."""
        small = self.header.rotation.columns if self.header.rotation else []
        for mark in ",.":
            if any(mark in row[k] for k in small for row in self.rows):
                return mark
        return "," if self.header.delimiter != "," and any("," in cell for row in self.rows for cell in row) else "."

    def _convert(self, word: str) -> float:
        word, grouping = word.strip(), "." if self.decimal == "," else ","
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{grouping} '\u202f]\d{{3}})+(\{self.decimal}\d*)?", word):
            word = re.sub(f"[{grouping} '\u202f]", "", word)
        if grouping in word:
            raise ValueError(word)
        return float(word.replace(",", "."))

    def _cell(self, word: str, line: int, optional: bool) -> float:
        if optional and (word.strip().lower() in _UNKNOWN or (len(self.header.ids) == 1 and is_not_finite(word))):
            return np.nan
        return self.source.number(word, line, self._convert)

    def numbers(self, chosen: list[int], optional: bool = False) -> np.ndarray:
        """(rows, chosen). If they are `optional`, a row may leave all of them empty, and gets NaN."""
        values = np.empty((len(self.rows), len(chosen)))
        for place, column in enumerate(chosen):
            cells = [row[column] for row in self.rows]
            try:
                if self.decimal == ".":
                    values[:, place] = list(map(float, cells))
                    if np.isfinite(values[:, place]).all():
                        continue
            except ValueError:
                pass
            values[:, place] = [self._cell(word, line, optional) for word, line in zip(cells, self.at)]
        for k in np.flatnonzero(np.isnan(values).any(1) & ~np.isnan(values).all(1))[:1]:
            names = ", ".join(self.header.names[column] for column in chosen)
            raise self.source.error(f"has only some of {names}; give all of them, or none", self.at[k])
        return values

    def texts(self, column: int) -> list[str]:
        cells = (row[column] for row in self.rows)
        return [cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell for cell in cells]

    def _holds_names(self) -> bool:
        """Whether the header says so, or no cell that should hold an id is a number."""
        header = self.header
        if header.ids in (columns.find(header.names, choices) for choices in (columns.END_NAMES, columns.NAMES)):
            return True
        cells = (row[column].replace(",", ".") for row in self.rows for column in header.ids)
        return bool(self.rows) and not any(is_number(cell) or cell.startswith("#") for cell in cells)

    def nodes(self) -> tuple[list[list[int]], dict[int, str], bool]:
        """The ids in each column of ids, the names by id, and whether the table has only names."""
        header = self.header
        if not self._holds_names():
            ids = [self.source.ids([row[column] for row in self.rows], self.at) for column in header.ids]
            named = columns.find(header.names, columns.END_NAMES if len(ids) == 2 else columns.NAMES) or []
            return ids, {n: x for keys, k in zip(ids, named) for n, x in zip(keys, self.texts(k)) if x}, False
        names = [self.texts(column) for column in header.ids]
        for line in (line for column in names for name, line in zip(column, self.at) if not name.strip()):
            raise self.source.error("lacks a node's name; fill it in, or remove the row", line)
        number = number_names(name for column in names for name in column)
        return [[number[name] for name in column] for column in names], dict(enumerate(number)), True

    def _line(self, cells: list[str]) -> str:
        text = io.StringIO()
        csv.writer(text, delimiter=self.header.delimiter).writerow(_escaped(cells))
        return text.getvalue().removesuffix("\r\n")

    def _escaped_title(self, line: str) -> str:
        cells: list[str] = next(_split([line[: 1 << 16]], self.header.delimiter), [])
        return line if _escaped(cells) == cells else self._line(cells)

    def rewrite(self, rot: np.ndarray | None, keep: np.ndarray) -> bytes:
        assert self.header.rotation is not None
        in_rows = {number for start, end in zip(self.at, self.until) for number in range(start, end)}
        lines: list[str | None] = [
            x if k in in_rows else self._escaped_title(x) for k, x in enumerate(self.source.lines)
        ]
        values = None if rot is None else self.header.rotation.write(rot).tolist()
        for k, (row, start, end) in enumerate(zip(self.rows, self.at, self.until)):
            if values is not None:
                new = {c: repr(x).replace(".", self.decimal) for c, x in zip(self.header.rotation.columns, values[k])}
                row = [new.get(c, x) for c, x in enumerate(row)]
            if not keep[k] or values is not None or _escaped(row) != row:
                lines[start:end] = [self._line(row) if keep[k] else None, *[None] * (end - start - 1)]
        return self.source.rewritten(lines)
