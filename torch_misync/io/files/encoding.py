"""Between bytes and lines of text: byte-order marks, UTF-16, Windows' code page, and line ends."""

import codecs
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

CODE_PAGE_NOTICE = "it is not UTF-8, and is read as Windows-1252; if names look wrong, save it as UTF-8"
_MARK = "\ufeff"
_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")  # No mark starts with an earlier one.
# As on Windows, its five unused bytes stand for themselves, so that text in any code page is written back unharmed.
_CODE_PAGE = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_BYTE_OF = {ord(letter): byte for byte, letter in enumerate(_CODE_PAGE)}
_LOOKALIKES = {"\u2212": "-", "\u00a0": " ", _MARK: "", "\x1a": ""}


@dataclass(frozen=True)
class Encoding:
    codec: str = "utf-8"
    marked: bool = False  # By a byte-order mark.
    in_code_page: frozenset[int] = frozenset()  # The numbers of the lines that are not UTF-8. Pasting mixes the two.

    def encode(self, lines: Sequence[str | None]) -> bytes:
        """The lines that are not None, as a file."""
        if self.in_code_page:
            parts = (
                line.translate(_BYTE_OF).encode("latin-1") if number in self.in_code_page else line.encode()
                for number, line in enumerate(lines)
                if line is not None
            )
            return codecs.BOM_UTF8 * self.marked + b"\n".join(parts).removesuffix(b"\n") + b"\n"
        text = "\n".join(line for line in lines if line is not None).removesuffix("\n")
        return f"{_MARK * self.marked}{text}\n".encode(self.codec, "replace")


def decode_name(content: bytes) -> str:
    """As UTF-8, or else in the code page."""
    with suppress(UnicodeDecodeError):
        return content.decode()
    return content.decode("latin-1").translate(_CODE_PAGE)


def _codec(content: bytes) -> tuple[str, bool]:
    """And whether a mark says so."""
    for codec in _MARKED:
        if content.startswith(_MARK.encode(codec)):
            return codec, True
    head = content[:256]
    if head.count(0) > len(head) // 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be", False
    return "utf-8", False


def decode(content: bytes) -> tuple[list[str], Encoding] | None:
    """A file's lines, with plain signs and blanks, and how it was encoded. None if it is binary."""
    (codec, marked), in_code_page = _codec(content), frozenset[int]()
    try:
        text = content.decode(codec, "strict" if codec == "utf-8" else "replace")
    except UnicodeDecodeError:
        parts = content.splitlines()
        lines = list(map(decode_name, parts))
        in_code_page = frozenset(k for k, (line, part) in enumerate(zip(lines, parts)) if line.encode() != part)
        text = "\n".join(lines)
    for old, new in ({"\r\n": "\n", "\r": "\n"} | _LOOKALIKES).items():
        text = text.replace(old, new)
    text = text.rstrip("\0")
    return None if "\0" in text else (text.split("\n"), Encoding(codec, marked, in_code_page))
