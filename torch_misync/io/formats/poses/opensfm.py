"""OpenSfM's `reconstruction.json`: for each shot a rotation vector and a translation, from the world to the camera."""

from ....conventions import Convention
from ...document import Document, Poses
from ...files.arrays import json_numbers
from ...files.convert import from_rotation_vectors
from ...files.source import Source


def _reconstructions(source: Source) -> list[dict]:
    """The shots of each, by name."""
    parts = source.json if isinstance(source.json, list) else []
    return [x["shots"] for x in parts if isinstance(x, dict) and isinstance(x.get("shots"), dict) and x["shots"]]


def matches(source: Source) -> bool:
    return bool(_reconstructions(source))


def read(source: Source) -> Document:
    parts = _reconstructions(source)
    if len(parts) > 1:
        source.notices.append(f"it has {len(parts)} reconstructions, each in its own frame; only the largest is read")
    shots = max(parts, key=len)
    turn, shift = (
        json_numbers(source, list(shots.values()), "shot", key, 3, lost=True) for key in ("rotation", "translation")
    )
    poses = Poses.stored_as(Convention("world-to-camera"), [], from_rotation_vectors(source, turn, None), shift)
    return Document.of_named_poses(source, "opensfm", list(shots), poses)
