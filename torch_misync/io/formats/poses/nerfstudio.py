"""`transforms.json` of nerfstudio and NeRF, and nerfstudio's exported cameras: camera to world, in OpenGL's axes."""

from ....conventions import Convention
from ...document import Document, Poses
from ...files.arrays import json_numbers
from ...files.source import Source


def _frames(source: Source) -> tuple[list, str]:
    """The list of frames, or an empty one; and the key of their matrices."""
    frames = source.json
    if isinstance(frames, dict):
        frames = None if frames.keys() & {"nodes", "edges"} else frames.get("frames")
    frames = frames if isinstance(frames, list) else []
    usual = any(isinstance(frame, dict) and "transform_matrix" in frame for frame in frames)
    return frames, "transform_matrix" if usual else "transform"


def matches(source: Source) -> bool:
    frames, key = _frames(source)
    return any(isinstance(frame, dict) and key in frame for frame in frames)


def read(source: Source) -> Document:
    frames, key = _frames(source)
    matrix = frames[0].get(key) if isinstance(frames[0], dict) else None
    rows = 3 if isinstance(matrix, list) and len(matrix) in (3, 12) else 4
    pose = json_numbers(source, frames, "frame", key, 4 * rows, lost=True).reshape(-1, rows, 4)
    poses = Poses.of_matrices(source, pose, None).read_as(Convention(axes="opengl"))
    names = [frame.get("file_path") for frame in frames]
    if not all(isinstance(name, str) for name in names):
        return Document.of_poses(source, "nerfstudio", poses)
    return Document.of_named_poses(source, "nerfstudio", names, poses)
