"""1DSfM's `EGs.txt`: two ids, R_iᵀ R_j by rows, and a direction of translation, which is not used."""

import numpy as np

from . import numeric
from .convert import encode, words
from .document import Document
from .source import Source


def read(source: Source) -> Document:
    """The edges of `source`, and how to write them back into its lines."""
    at, first, second, rest = [], [], [], []
    for number, text in numeric.rows(source):
        parts = text.split(None, 2)
        if len(parts) < 3:
            raise source.error("lacks its rotation; is the line cut off?", number)
        at.append(number)
        first.append(parts[0])
        second.append(parts[1])
        rest.append(parts[2])
    values = source.numbers(rest, at, 9 if len(rest[0].split()) == 9 else 12)
    ends = source.ids(first, at), source.ids(second, at)

    def rewrite(rot: np.ndarray | None, keep: np.ndarray) -> bytes:
        """The file with only the edges in the mask `keep` (E), and with the rotations `rot` if they are given."""
        lines: list[str | None] = list(source.lines)
        if rot is not None:
            for number, i, j, text in zip(at, *ends, words(np.hstack([rot.reshape(-1, 9), values[:, 9:]]))):
                lines[number] = f"{i} {j} {text}"
        for k in np.flatnonzero(~keep):
            lines[at[k]] = None
        return encode(lines)

    return Document(source, "1dsfm", ends, values[:, :9].reshape(-1, 3, 3), rewrite, lines=at)
