"""1DSfM's `EGs.txt`: two ids, R_iᵀ R_j by rows, and the direction to j in the frame of i."""

import numpy as np

from ..document import Document
from ..files.convert import replace_lines, words
from ..files.source import Source


def matches(source: Source) -> bool:
    return len(source.first_row[1]) in (11, 14)


def read(source: Source) -> Document:
    """The edges of `source`, and how to write them back into its lines."""
    at, texts = source.rows()
    rows = [text.split(None, 2) for text in texts]
    for number in (number for number, row in zip(at, rows) if len(row) < 3):
        raise source.error("lacks its rotation; is the line cut off?", number)
    first, second, rest = zip(*rows)
    values = source.numbers(rest, at, len(source.first_row[1]) - 2)
    ends = source.ids(first, at), source.ids(second, at)

    def rewrite(rot: np.ndarray | None, keep: np.ndarray) -> bytes:
        """The file with only the edges in the mask `keep` (E), and with the rotations `rot` if they are given."""
        new = [] if rot is None else words(np.hstack([rot.reshape(-1, 9), values[:, 9:]]))
        return replace_lines(
            source, {n: f"{i} {j} {text}" for n, i, j, text in zip(at, *ends, new)}, np.array(at)[~keep]
        )

    direction = values[:, 9:] if values.shape[1] > 9 else None
    return Document(source, "1dsfm", ends, values[:, :9].reshape(-1, 3, 3), rewrite, lines=at, direction=direction)
