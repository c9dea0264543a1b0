"""CSV and TSV with a header: one edge a row, or one node a row."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from . import columns
from .document import Document, Poses, check_matrices, encode, to_angles, to_quaternions
from .source import Source

_TITLE_LINES = 200
_COMMENT = re.compile(r"#(?!N/A|DIV/0|REF!|VALUE!|NAME\?|NUM!|#+[,;\t])")  # But not a spreadsheet's error cell.


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    names: list[str]
    ids: list[int]  # Two columns in a table of edges, one in a table of nodes.
    rotation: columns.RotationColumns


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def find_header(source: Source) -> Header | None:
    nearly = None
    for number, line in enumerate(source.lines[:_TITLE_LINES]):
        for delimiter in (d for d in ",;\t| " if d in line and len(line) < 1 << 16):
            names = [columns.simplify(name) for name in next(_split([line.lstrip("#% ")], delimiter), [])]
            ids = columns.find(names, columns.ENDS) or columns.find(names, columns.IDS)
            rotation = columns.find_rotation(source, names, number) if ids else None
            if ids and rotation:
                for name in (names[k] for k in ids + rotation.columns):
                    if names.count(name) > 1:
                        raise source.error(f"has two columns called {name}; rename one", number)
                return Header(number, delimiter, names, ids, rotation)
            if nearly is None and delimiter != " " and (columns.find(names, columns.ENDS) or "qw" in names):
                nearly = number
    if nearly is not None:
        raise source.error(f"the header is not understood; {columns.NAMES_HINT}", nearly)
    return None


class _Table:
    def __init__(self, source: Source, header: Header) -> None:
        self.source, self.header = source, header
        self.rows: list[list[str]] = []
        self.at: list[int] = []  # The first line of each row,
        self.until: list[int] = []  # and the line after its last.
        width = max(k for k, name in enumerate(header.names) if name) + 1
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
        for mark in ",.":
            if any(mark in row[k] for k in self.header.rotation.columns for row in self.rows):
                return mark
        return "," if self.header.delimiter != "," and any("," in cell for row in self.rows for cell in row) else "."

    def _convert(self, word: str) -> float:
        word, grouping = word.strip(), "." if self.decimal == "," else ","
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{grouping} '\u202f]\d{{3}})+(\{self.decimal}\d*)?", word):
            word = re.sub(f"[{grouping} '\u202f]", "", word)
        if grouping in word:
            raise ValueError(word)
        return float(word.replace(",", "."))

    def numbers(self, chosen: list[int]) -> np.ndarray:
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
            values[:, place] = [self.source.number(word, line, self._convert) for word, line in zip(cells, self.at)]
        return values

    def rewrite(self, rot: np.ndarray | None, keep: np.ndarray) -> bytes:
        lines: list[str | None] = list(self.source.lines)
        values = None if rot is None else self.header.rotation.write(rot).tolist()
        for k, (row, start, end) in enumerate(zip(self.rows, self.at, self.until)):
            if not keep[k] or values is not None:
                lines[start:end] = [None] * (end - start)
            if keep[k] and values is not None:
                new = {c: repr(x).replace(".", self.decimal) for c, x in zip(self.header.rotation.columns, values[k])}
                text = io.StringIO()
                csv.writer(text, delimiter=self.header.delimiter).writerow(new.get(c, x) for c, x in enumerate(row))
                lines[start] = text.getvalue().removesuffix("\r\n")
        return encode(lines)


def read(source: Source, header: Header) -> Document:
    table, names = _Table(source, header), header.names
    ids = [source.ids([row[column] for row in table.rows], table.at) for column in header.ids]
    rot = header.rotation.read(source, table.numbers(header.rotation.columns), table.at)
    if len(ids) == 1:
        check_matrices(source, rot, table.at)
        component = table.numbers([names.index("component")])[:, 0] if "component" in names else None
        return Document(source, "csv", ([], []), rot[:0], table.rewrite, poses=Poses(ids[0], rot, None, component))
    kappa, weight = (columns.find(names, choices) for choices in (columns.KAPPA, columns.WEIGHT))
    translation = columns.find_translation(names, rot.shape[1], header.rotation.columns)
    return Document(
        source,
        "csv",
        (ids[0], ids[1]),
        rot,
        table.rewrite,
        lines=table.at,
        kappa=table.numbers(kappa)[:, 0] if kappa else None,
        weight=table.numbers(weight)[:, 0] if weight else None,
        translation=table.numbers(translation) if translation else None,
    )


def dump(ids: dict[str, list[int]], rot: np.ndarray, extras: dict[str, np.ndarray], delimiter: str) -> bytes:
    """A table of id columns, the rotation, and further columns."""
    if rot.shape[1] == 2:
        turns = {"angle_rad": to_angles(rot)[:, 0]}
    else:
        turns = dict(zip(("qw", "qx", "qy", "qz"), np.roll(to_quaternions(rot), 1, 1).T + 0.0))
    table = ids | {name: values.tolist() for name, values in (turns | extras).items()}
    return encode([delimiter.join(table), *(delimiter.join(map(repr, row)) for row in zip(*table.values()))])
