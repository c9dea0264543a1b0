"""Redwood and 3DMatch `.log`: a line `i j N`, then the four rows of T_i⁻¹ T_j; in a trajectory `i i N` and T_i."""

import numpy as np

from . import numeric
from .convert import check_homogeneous, check_matrices, encode, to_homogeneous, words
from .document import Document, Poses
from .source import Source


def read(source: Source) -> Document:
    found = list(numeric.rows(source))
    for k, (number, text) in enumerate(found):
        width, expected = len(text.split()), 4 if k % 5 else 3
        if width != expected:
            raise source.error(f"has {width} values where {expected} belong; is a line missing or cut off?", number)
    if len(found) % 5:
        raise source.error("the last matrix has too few rows; is the file cut off?", found[-1][0])
    places = np.array([number for number, _ in found]).reshape(-1, 5)
    at, heads = places[:, 0].tolist(), [text.split() for _, text in found[::5]]
    body = [text for k, (_, text) in enumerate(found) if k % 5]
    pose = source.numbers(body, places[:, 1:].ravel().tolist(), 4).reshape(-1, 4, 4)
    check_homogeneous(source, pose, places[:, 4].tolist())
    ends = source.ids([head[0] for head in heads], at), source.ids([head[1] for head in heads], at)
    if ends[0] == ends[1]:
        check_matrices(source, pose[:, :3, :3], at)
        by_row = len(set(ends[0])) < len(at)  # Some writers put the same header on every pose.
        ids = list(range(len(at))) if by_row else ends[0]
        return Document.of_poses(source, "redwood", Poses(ids, pose[:, :3, :3], pose[:, :3, 3], by_row=by_row))

    def rewrite(rot: np.ndarray | None, keep: np.ndarray) -> bytes:
        lines: list[str | None] = list(source.lines)
        if rot is not None:
            texts = words(np.concatenate([rot, pose[:, :3, 3:]], 2).reshape(-1, 4), "\t")
            for number, text in zip(places[:, 1:4].ravel(), texts):
                lines[number] = text
        for number in places[~keep].ravel():
            lines[number] = None
        return encode(lines)

    return Document(source, "redwood", ends, pose[:, :3, :3], rewrite, lines=at, translation=pose[:, :3, 3])


def dump_trajectory(document: Document, poses: Poses) -> bytes:
    rows = words(to_homogeneous(poses.rot, poses.position).reshape(-1, 4))
    return encode([line for k, n in enumerate(poses.ids) for line in (f"{n} {n} {k + 1}", *rows[4 * k : 4 * k + 4])])
