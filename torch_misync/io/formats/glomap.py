"""GLOMAP's text files, whose lines start with image names. Poses are camera from world, with qw first."""

import numpy as np

from ...errors import InputError
from ..document import Document, NodeValues, Poses
from ..files.convert import encode, from_quaternions, number_names, replace_lines, to_homogeneous, to_quaternions, words
from ..files.source import Source, blank_separated, is_number
from ..output import Output

RELATIVE, ROTATIONS, GRAVITY = SHAPES = (2, 7), (1, 4), (1, 3)
"""How many names, and how many numbers, each kind of file has on a line."""


def _split(line: str, names: int) -> tuple[list[str], str]:
    """The names, in which # and % start no comment, and the rest."""
    separator = next((mark for mark in ";," if mark in "".join(line.split()[:1]) and line.count(mark) > 2), None)
    parts = [] if line.lstrip().startswith("#") else line.split(separator, names)
    return [part.strip() for part in parts[:names]], blank_separated("".join(parts[names:]))


def _fits(line: str, shape: tuple[int, int]) -> bool:
    names, rest = _split(line, shape[0])
    numbers = rest.split()
    return len(numbers) == shape[1] and all(map(is_number, numbers)) and not is_number(names[-1].replace(",", "."))


def _find_shape(source: Source) -> tuple[int, int] | None:
    """That of the first line of names and numbers."""
    return next((shape for line in source.lines[:200] for shape in SHAPES if _fits(line[:2000], shape)), None)


def _rows(source: Source, shape: tuple[int, int]) -> tuple[list[int], list[list[str]], np.ndarray]:
    """The line numbers, the names on each, and the numbers. Titles stand before them."""
    start = next(number for number, line in enumerate(source.lines) if _fits(line, shape))
    source.refuse_damaged([_split(line, shape[0])[1].split() for line in source.lines[:start]], shape[1])
    rows = {number: _split(line, shape[0]) for number, line in enumerate(source.lines[start:], start)}
    rows = {number: row for number, row in rows.items() if any(row[0])}
    values = source.numbers([rest for _, rest in rows.values()], list(rows), shape[1])
    return list(rows), [names for names, _ in rows.values()], values


def _quaternions(rot: np.ndarray) -> np.ndarray:
    return np.roll(to_quaternions(to_homogeneous(rot, None)[:, :3, :3].mT), 1, 1)


def resembles(source: Source) -> bool:
    return not source.first_row[1] and _find_shape(source) is not None


def read(source: Source) -> Document:
    shape = _find_shape(source) or RELATIVE
    at, names, values = _rows(source, shape)
    number = number_names(name for row in names for name in row)
    ids, by_id = [[number[name] for name in column] for column in zip(*names)], dict(enumerate(number))
    if shape == GRAVITY:
        gravity = {"node_gravity": NodeValues(ids[0], values)}
        return Document.of_poses(source, "glomap", None, names=by_id, only_names=True, node_values=gravity)
    rot = from_quaternions(source, np.roll(values[:, :4], -1, 1), at).mT
    if shape == ROTATIONS:
        return Document.of_poses(source, "glomap", Poses(ids[0], rot), names=by_id, only_names=True)

    def rewrite(new: np.ndarray | None, keep: np.ndarray) -> bytes:
        texts = [] if new is None else words(np.hstack([_quaternions(new), values[:, 4:]]))
        return replace_lines(
            source, {n: " ".join([*x, text]) for n, x, text in zip(at, names, texts)}, np.array(at)[~keep]
        )

    # The translations are mere directions.
    return Document(source, "glomap", (ids[0], ids[1]), rot, rewrite, lines=at, names=by_id, only_names=True)


def _writable_names(document: Document) -> list[str]:
    if not document.names:
        raise InputError("GLOMAP's files need image names, and the nodes have only ids; choose another format")
    names = document.node_names()
    for name in names:
        if name.split() != [name] or name.startswith("#"):
            raise InputError(f"GLOMAP's files cannot hold the name {name!r}; rename the image, or write CSV")
    return names


def write_poses(output: Output) -> bytes:
    document, poses = output.document, output.poses
    return encode([f"{name} {text}" for name, text in zip(_writable_names(document), words(_quaternions(poses.rot)))])


def write_graph(output: Output) -> bytes:
    document = output.document
    names, pose = _writable_names(document), np.linalg.inv(to_homogeneous(document.rot, document.translation))
    numbers = words(np.hstack([_quaternions(document.rot), pose[:, :3, 3]]))
    return encode([f"{names[i]} {names[j]} {text}" for i, j, text in zip(*document.numbering[1], numbers)])
