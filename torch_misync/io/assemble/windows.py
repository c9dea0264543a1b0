"""Several files of absolute poses as windows: each is in a frame and a scale of its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...conventions.poses import to_homogeneous
from ..document import Document, NodeValues, WindowRows, tell_lost


def are_windows(documents: Sequence[Document]) -> bool:
    return len(documents) > 1 and all(x.poses is not None and x.windows is None and not len(x.rot) for x in documents)


def _by_time(documents: Sequence[Document]) -> list[Document]:
    """Poses that have times and no ids are numbered through all files. One time is one view."""
    poses = [x.poses for x in documents if x.poses is not None and x.poses.time is not None]
    if len(poses) < len(documents) or not any(x.by_row for x in poses):
        return list(documents)
    stamps, numbered = np.unique(np.concatenate([x.time for x in poses])), []
    for document, own in zip(documents, poses):
        assert own.time is not None
        ids = np.searchsorted(stamps, own.time).tolist()
        values = {"node_time": NodeValues(ids, own.time)}
        numbered.append(replace(document, poses=replace(own, ids=ids, by_row=False), node_values=values))
    return numbered


def _as_window(document: Document) -> Document:
    poses, source = document.poses, document.source
    assert poses is not None
    if poses.position is None:
        raise source.error(
            "has rotations but no positions, so it is no window; give whole poses, or relative rotations"
        )
    if poses.by_row:
        raise source.error("has no names, ids or times to match its poses with other windows; use .npz for windows")
    if len(set(poses.ids)) < len(poses.ids):
        twice = next(node for k, node in enumerate(poses.ids) if node in poses.ids[:k])
        raise source.error(f"lists view {document.names.get(twice, twice)} twice; remove the repeat")
    poses = poses.without(np.isnan(poses.position).any(1))
    tell_lost(source, len(poses.lost), len(poses.ids))
    dim, count = poses.rot.shape[1], len(poses.ids)
    keep = [*range(dim), 3]
    pose = to_homogeneous(poses.rot, poses.position)[:, keep][:, :, keep]
    rows = WindowRows(poses.ids, pose, np.zeros(count, int), np.ones(count))
    return replace(document, poses=None, nodes=poses.ids, windows=rows)


def as_windows(documents: Sequence[Document]) -> list[Document]:
    return [_as_window(x) for x in _by_time(documents)]


def joined_windows(documents: Sequence[Document]) -> WindowRows | None:
    """Numbered in the order of the files."""
    parts = [x.windows for x in documents if x.windows is not None]
    if not parts:
        return None
    starts = np.cumsum([0, *(x.window.max() + 1 for x in parts)])
    return WindowRows(
        [view for x in parts for view in x.views],
        np.concatenate([x.pose for x in parts]),
        np.concatenate([x.window + start for x, start in zip(parts, starts)]),
        np.concatenate([x.weight for x in parts]),
    )
