"""Bundler's `bundle.out`, as a reference. Its cameras have OpenGL's axes, and keep them, as 1DSfM's edges do."""

from itertools import islice

import numpy as np

from ....conventions import Convention
from ...document import Document, Poses
from ...files.convert import check_poses
from ...files.source import Source, blank_separated, is_not_finite

_LINES_PER_CAMERA = 5  # Its intrinsics, the three rows of R, and t, which map the world to the camera.


def matches(source: Source) -> bool:
    return any("bundle file v0" in " ".join(line[:80].lower().split()) for line in source.lines[:10])


def _names(source: Source, count: int) -> dict[int, str]:
    """From the list of images beside the file, if that has one for each camera."""
    for path in (source.path.with_name(f"{source.path.name}.list.txt"), source.path.with_name("list.txt")):
        if path.is_file():
            names = [line.split()[0] for line in Source(path, str(path), source.max_bytes).lines if line.strip()]
            if len(set(names)) == len(names) == count:
                return dict(enumerate(names))
    return {}


def read(source: Source) -> Document:
    texts = ((number, blank_separated(line).strip()) for number, line in enumerate(source.lines))
    rows = (
        (number, text)
        for number, text in texts
        if text[:1].isdigit() or text[:1] in ("-", "+", ".") or is_not_finite(text.partition(" ")[0])
    )
    number, counts = next(rows, (0, ""))
    if len(counts.split()) != 2 or not counts.split()[0].isdigit():
        raise source.error("needs the number of cameras and that of points after its header", number)
    count = int(counts.split()[0])
    body = dict(islice(rows, min(_LINES_PER_CAMERA * count, len(source.lines))))
    if len(body) < _LINES_PER_CAMERA * count:
        raise source.error(f"has fewer than the {count} cameras that it counts; is the file cut off?")
    values = source.numbers(list(body.values()), list(body), 3, lost=True).reshape(count, _LINES_PER_CAMERA, 3)
    placed = np.flatnonzero(values[:, 1:4].any((1, 2)) & (values[:, 0, 0] != 0))
    rot, translation = values[placed, 1:4], values[placed, 4]
    check_poses(source, rot, np.array(list(body))[_LINES_PER_CAMERA * placed + 1].tolist())
    poses = Poses.stored_as(Convention("world-to-camera"), placed.tolist(), rot, translation)
    return Document.of_poses(source, "bundler", poses, names=_names(source, count))
