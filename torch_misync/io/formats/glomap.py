"""GLOMAP's text files, whose lines start with image names. Poses are camera from world, with qw first."""

import numpy as np

from ...conventions import Convention
from ...conventions.poses import to_homogeneous
from ...errors import InputError
from ..document import Document, NodeValues, Poses
from ..files.convert import encode, from_quaternions, number_names, replace_lines, to_quaternions, words
from ..files.named_rows import find_shape, named_rows
from ..files.source import Source
from ..output import Output

RELATIVE, ROTATIONS, GRAVITY = SHAPES = (2, 7), (1, 4), (1, 3)
"""The names and the numbers on a line, in each kind of file."""
_CONVENTION = Convention("world-to-camera", "wxyz")


def _quaternions(rot: np.ndarray) -> np.ndarray:
    return np.roll(to_quaternions(to_homogeneous(rot, None)[:, :3, :3].mT), 1, 1)


def resembles(source: Source) -> bool:
    return find_shape(source, SHAPES) is not None


def read(source: Source) -> Document:
    shape = find_shape(source, SHAPES) or RELATIVE
    at, names, values = named_rows(source, shape)
    number = number_names(name for row in names for name in row)
    ids, by_id = [[number[name] for name in column] for column in zip(*names)], dict(enumerate(number))
    if shape == GRAVITY:
        gravity = {"node_gravity": NodeValues(ids[0], values)}
        return Document.of_poses(source, "glomap", None, names=by_id, only_names=True, node_values=gravity)
    rot = from_quaternions(source, np.roll(values[:, :4], -1, 1), at).mT
    if shape == ROTATIONS:
        return Document.of_poses(
            source, "glomap", Poses(ids[0], rot, convention=_CONVENTION), names=by_id, only_names=True
        )

    def rewrite(new: np.ndarray | None, keep: np.ndarray) -> bytes:
        texts = [] if new is None else words(np.hstack([_quaternions(new), values[:, 4:]]))
        return replace_lines(
            source, {n: " ".join([*x, text]) for n, x, text in zip(at, names, texts)}, np.array(at)[~keep]
        )

    ends, direction = (ids[0], ids[1]), -np.einsum("eab,eb->ea", rot, values[:, 4:])
    return Document(source, "glomap", ends, rot, rewrite, lines=at, direction=direction, names=by_id, only_names=True)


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
    offset = document.translation if document.direction is None else np.nan_to_num(document.direction)
    names, pose = _writable_names(document), np.linalg.inv(to_homogeneous(document.rot, offset))
    numbers = words(np.hstack([_quaternions(document.rot), pose[:, :3, 3]]))
    return encode([f"{names[i]} {names[j]} {text}" for i, j, text in zip(*document.numbering[1], numbers)])
