"""The one place where files are opened: size limits, gzip, encodings, line ends, and rows of numbers."""

import gzip
import io
import json
import os
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...errors import InputError
from ..registry import POSE_TITLES
from .encoding import CODE_PAGE_NOTICE, Encoding, decode
from .sqlite import MAGIC as SQLITE

MAX_BYTES = 1 << 30
Wanted = Literal["edges", "poses", "priors"]
_NOT_FINITE = re.compile(
    r"[-+]?(inf(inity)?|nan(\(\w*\))?|1[.,]#(inf|ind|qnan|snan)0*)", re.IGNORECASE
)  # Also as Windows prints it.


@dataclass
class Source:
    path: Path
    name: str  # What messages call it.
    max_bytes: int = MAX_BYTES
    notices: list[str] = field(default_factory=list)
    wanted: Wanted = "edges"  # What it is read for. A table of priors may have empty cells.
    encoding: Encoding = field(default_factory=Encoding)  # Known once `lines` has been read.

    def error(self, cause: str, line: int | None = None) -> InputError:
        """`line` counts from 0."""
        return InputError(f"{self.name}{'' if line is None else f', line {line + 1}'}: {cause}")

    def unknown(self, cause: str, advice: str, line: int | None = None) -> InputError:
        """For a file in no known format. The `advice` is for those who want its edges."""
        return self.error(
            f"{cause}; {advice if self.wanted == 'edges' else f'poses are read from {POSE_TITLES}'}", line
        )

    def check_size(self, size: int) -> None:
        if size > self.max_bytes:
            raise self.error(f"holds over {self.max_bytes:,} bytes, the limit; raise it with max_bytes (--max-bytes)")

    @cached_property
    def content(self) -> bytes:
        """The bytes, unpacked. Of a database, which is read in place, only the first few."""
        try:
            with open(self.path, "rb") as file:
                head = file.read(len(SQLITE))
                if head == SQLITE:
                    return head
                self.check_size(os.fstat(file.fileno()).st_size)
                parts, size = [head], len(head)
                while part := file.read(1 << 24):  # A pipe has no size to check first.
                    parts.append(part)
                    self.check_size(size := size + len(part))
        except OSError as error:
            raise self.error(f"cannot be read: {error.strerror}") from None
        content = b"".join(parts)
        return self._unpack(content) if content[:2] == b"\x1f\x8b" else content

    def _unpack(self, packed: bytes) -> bytes:
        try:
            # Measure first, keeping nothing: a small file can unpack to a thousand times its size.
            with gzip.open(io.BytesIO(packed)) as file:
                while 1032 * len(packed) > self.max_bytes and file.read(1 << 24):
                    self.check_size(file.tell())
            return gzip.decompress(packed)
        except (OSError, EOFError, zlib.error) as error:
            raise self.error(f"is a damaged or cut-off gzip file ({error}); fetch it again") from None

    @cached_property
    def lines(self) -> list[str]:
        content, most = self.content, max(self.max_bytes // 32, 1 << 16)
        if max(content.count(b"\n"), content.count(b"\r")) > most:
            raise self.error(f"has over {most:,} lines, the limit; raise it with max_bytes (--max-bytes)")
        del self.__dict__["content"]
        if (found := decode(content)) is None:
            raise self.unknown("is binary, and neither NumPy's nor a COLMAP database", "export the graph as text")
        lines, self.encoding = found
        self.notices += [CODE_PAGE_NOTICE] if self.encoding.in_code_page else []
        return lines

    def rewritten(self, lines: Sequence[str | None]) -> bytes:
        """The file in its own encoding, with these in place of its `lines`. Those that are None are dropped."""
        return self.encoding.encode(lines)

    def _uncommented(self) -> Iterator[str]:
        return ("" if line.lstrip().startswith(("//", "#")) else line for line in self.lines)

    @cached_property
    def json(self) -> Any:
        """None unless the file starts as JSON's objects, or lists of them, do. Open3D allows comments."""
        start = "".join("".join(line[:200].split()) for line in islice(filter(str.strip, self._uncommented()), 2))
        try:
            return json.loads("\n".join(self._uncommented())) if start.startswith(("{", "[{")) else None
        except json.JSONDecodeError as error:
            cause = f"is not valid JSON ({error.msg}); is it cut off, or edited by hand?"
            raise self.error(cause, error.lineno - 1) from None
        except (RecursionError, ValueError):
            raise self.error("is JSON that is nested too deeply, or has overlong numbers") from None

    def refuse_damaged(self, titles: list[list[str]], width: int) -> None:
        """Among the words of the `titles`, a line of the rows' `width` that is mostly numbers is a row with a typo."""
        for number, title in enumerate(titles):
            others = [word for word in title if not is_number(word)]
            if len(title) == width > 3 and 0 < 2 * len(others) < width:
                raise self.error(f"has {others[0][:40]!r} where a number should be", number)

    @cached_property
    def first_row(self) -> tuple[int, list[str]]:
        """The first line that is all numbers, and its words; none if there is no such line. Titles stand before it."""
        for number, line in enumerate(self.lines):
            if len(row := blank_separated(line).split()) > 2 and all(map(is_number, row)):
                self.refuse_damaged([blank_separated(title).split() for title in self.lines[:number]], len(row))
                return number, row
        return len(self.lines), []

    def rows(self) -> tuple[list[int], list[str]]:
        """The numbers and the texts of the lines from `first_row` on, without blank ones."""
        texts = (blank_separated(line).strip() for line in self.lines[self.first_row[0] :])
        found = {number: text for number, text in enumerate(texts, self.first_row[0]) if text}
        return list(found), list(found.values())

    def numbers(self, rows: Sequence[str], lines: Sequence[int], width: int, lost: bool = False) -> np.ndarray:
        """(rows, width) floats, from rows of blank-separated numbers that stand on `lines`.

        They must be finite, unless they are poses, which may be `lost`. Then those that are not come as NaN.
        """
        try:
            values = np.loadtxt(rows, comments=None, ndmin=2) if len(rows) else np.empty((0, width))
            if values.shape == (len(rows), width) and np.isfinite(values).all():
                return values
        except ValueError:
            pass
        parsed = []
        for row, line in zip(rows, lines):
            words = row.split()
            if len(words) != width:
                raise self.error(f"has {len(words)} values where {width} belong; is the line cut off?", line)
            parsed.append([np.nan if lost and is_not_finite(word) else self.number(word, line) for word in words])
        return np.array(parsed)

    def number(self, word: str, line: int, convert: Callable[[str], float] = float) -> float:
        try:
            if "_" not in word and np.isfinite(value := convert(word)):
                return value
        except ValueError:
            pass
        raise self.error(f"{word[:40]!r} is not a finite number; correct it or remove the line", line)

    def ids(self, words: Sequence[str], lines: Sequence[int]) -> list[int]:
        try:
            ids = list(map(int, words))
        except ValueError:
            ids = [self._id(word, line) for word, line in zip(words, lines)]
        if ids and not -(2**63) <= min(ids) <= max(ids) < 2**64:
            line = next(line for value, line in zip(ids, lines) if not -(2**63) <= value < 2**64)
            raise self.error("has an id that does not fit 64 bits; renumber the nodes", line)
        return ids

    def _id(self, word: str, line: int) -> int:
        whole, _, fraction = word.strip().replace(",", ".").partition(".")
        try:
            # Spreadsheets write 7 as 7.0 or 7.00, but 7.000 may be seven thousand.
            if not fraction.strip("0") and len(fraction) != 3:
                return int(whole)
            if (
                "e" in fraction.lower()
                and (value := float(word)).is_integer()
                and abs(value) < 10 ** fraction.lower().index("e")
            ):
                return int(value)
        except ValueError:
            pass
        raise self.error(f"the id {word[:40]!r} is not a plain integer; write ids out in full, as digits", line)


def strip_comment(line: str) -> str:
    for mark in ("#", "//", "%"):
        if mark in line:
            line = line.partition(mark)[0]
    return line


def blank_separated(line: str) -> str:
    """A record with its comment gone, blanks between its fields and points in its numbers."""
    line = strip_comment(_NOT_FINITE.sub(_plain_nan, line) if "#" in line or "(" in line else line)
    if "," in line:
        decimal = "." not in line and (";" in line or len(line.replace(", ", ",").split()) > 1)
        line = line.replace(",", "." if decimal else " ")
    return line.replace(";", " ") if ";" in line else line


def _plain_nan(found: re.Match[str]) -> str:
    return found[0] if is_number(found[0]) else "nan"


def is_not_finite(word: str) -> bool:
    return _NOT_FINITE.fullmatch(word.strip()) is not None


def is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
