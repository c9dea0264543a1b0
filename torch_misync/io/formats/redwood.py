"""Redwood and 3DMatch `.log`: a line `i j N`, then the four rows of T_i⁻¹ T_j; in a trajectory `i i N` and T_i."""

import numpy as np

from ...conventions.poses import to_homogeneous
from ..document import Document, Poses
from ..files.convert import check_homogeneous, check_poses, encode, replace_lines, words
from ..files.source import Source
from ..output import Output


def resembles(source: Source) -> bool:
    row = source.first_row[1]
    return len(row) == 3 and all(word.lstrip("-").isdigit() for word in row)


def read(source: Source) -> Document:
    found = list(zip(*source.rows()))
    for k, (number, text) in enumerate(found):
        width, expected = len(text.split()), 4 if k % 5 else 3
        if width != expected:
            raise source.error(f"has {width} values where {expected} belong; is a line missing or cut off?", number)
    if len(found) % 5:
        raise source.error("the last matrix has too few rows; is the file cut off?", found[-1][0])
    places = np.array([number for number, _ in found]).reshape(-1, 5)
    at, heads = places[:, 0].tolist(), [text.split() for _, text in found[::5]]
    body = [text for k, (_, text) in enumerate(found) if k % 5]
    ends = source.ids([head[0] for head in heads], at), source.ids([head[1] for head in heads], at)
    pose = source.numbers(body, places[:, 1:].ravel().tolist(), 4, lost=ends[0] == ends[1]).reshape(-1, 4, 4)
    check_homogeneous(source, pose, places[:, 4].tolist())
    if ends[0] == ends[1]:
        check_poses(source, pose[:, :3, :3], at)
        by_row = len(set(ends[0])) < len(at)  # Some writers put the same header on every pose.
        ids = list(range(len(at))) if by_row else ends[0]
        return Document.of_poses(source, "redwood", Poses(ids, pose[:, :3, :3], pose[:, :3, 3], by_row=by_row))

    def rewrite(rot: np.ndarray | None, keep: np.ndarray) -> bytes:
        new = [] if rot is None else words(np.concatenate([rot, pose[:, :3, 3:]], 2).reshape(-1, 4), "\t")
        return replace_lines(source, dict(zip(places[:, 1:4].ravel(), new)), places[~keep].ravel())

    return Document(source, "redwood", ends, pose[:, :3, :3], rewrite, lines=at, translation=pose[:, :3, 3])


def write_poses(output: Output) -> bytes:
    poses = output.poses
    rows = words(to_homogeneous(poses.rot, poses.position).reshape(-1, 4))
    return encode([line for k, n in enumerate(poses.ids) for line in (f"{n} {n} {k + 1}", *rows[4 * k : 4 * k + 4])])
