"""`transforms.json` of nerfstudio, Instant-NGP and NeRF: camera to world, with OpenGL's axes."""

from ....conventions import Convention
from ...document import Document, Poses
from ...files.arrays import json_numbers
from ...files.source import Source

_KEY = "transform_matrix"


def matches(source: Source) -> bool:
    graph = source.json if isinstance(source.json, dict) else {}
    frames = None if graph.keys() & {"nodes", "edges"} else graph.get("frames")
    return isinstance(frames, list) and any(isinstance(frame, dict) and _KEY in frame for frame in frames)


def read(source: Source) -> Document:
    frames = source.json["frames"]
    matrix = frames[0].get(_KEY) if isinstance(frames[0], dict) else None
    rows = 3 if isinstance(matrix, list) and len(matrix) in (3, 12) else 4
    pose = json_numbers(source, frames, "frame", _KEY, 4 * rows).reshape(-1, rows, 4)
    poses = Poses.of_matrices(source, pose, None).read_as(Convention(axes="opengl"))
    names = [frame.get("file_path") for frame in frames]
    if not all(isinstance(name, str) for name in names):
        return Document.of_poses(source, "nerfstudio", poses)
    return Document.of_named_poses(source, "nerfstudio", names, poses)
