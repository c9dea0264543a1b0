"""Open3D's `PoseGraph` as JSON.

Matrices are listed by columns. An edge's transformation is X_target⁻¹ X_source, so in our terms it leads from the
target to the source. Its information has the rotation first.
"""

import json
from typing import Any

import numpy as np

from ...conventions.poses import to_homogeneous
from ..document import Document, Poses
from ..files.arrays import json_numbers
from ..files.convert import check_homogeneous, encode
from ..files.source import Source
from ..information import edge_kappa, from_rotation_first, stated_or_implied, to_rotation_first
from ..output import Output


def matches(source: Source) -> bool:
    return source.json is not None


def _parse(source: Source) -> dict[str, Any]:
    graph = source.json
    if not isinstance(graph, dict) or not graph.keys() & {"nodes", "edges"}:
        raise source.unknown("is JSON, but no Open3D PoseGraph", "write one with open3d.io.write_pose_graph")
    for key in ("nodes", "edges"):
        if not isinstance(graph.get(key) or [], list) or not all(isinstance(x, dict) for x in graph.get(key) or []):
            raise source.error(f'"{key}" must be a list of objects')
    return graph


def _matrices(source: Source, items: list[dict], kind: str, key: str, size: int, default: Any = None) -> np.ndarray:
    return json_numbers(source, items, kind, key, size * size, default, lost=kind == "node").reshape(-1, size, size).mT


def _ends(source: Source, edges: list[dict], key: str) -> list[int]:
    ids = [str(edge.get(key)).removesuffix(".0") for edge in edges]
    for k in (k for k, node in enumerate(ids) if not (node.isdecimal() and len(node) < 11)):
        raise source.error(f'edge {k}: "{key}" must be the number of a node')
    return list(map(int, ids))


def _trusted(source: Source, edges: list[dict]) -> np.ndarray | None:
    certain = np.array([not edge.get("uncertain", False) for edge in edges])
    if certain.all():  # Open3D's default, which says nothing.
        source.notices.append("no edge is marked uncertain, so none is taken to be right for certain")
    return certain if certain.any() and not certain.all() else None


def _by_columns(matrices: np.ndarray) -> list[list[float]]:
    return (matrices.mT.reshape(len(matrices), matrices.shape[1] ** 2) + 0.0).tolist()


def _text(graph: dict[str, Any]) -> list[str]:
    return [json.dumps(graph, indent="\t")]


def read(source: Source) -> Document:
    graph = _parse(source)
    nodes, edges = graph.get("nodes") or [], graph.get("edges") or []
    places, pose = _matrices(source, nodes, "node", "pose", 4), _matrices(source, edges, "edge", "transformation", 4)
    poses = Poses.of_matrices(source, places, None, "node") if nodes else None
    check_homogeneous(source, pose, None)
    if not edges:
        return Document.of_poses(source, "open3d", poses)
    information = from_rotation_first(_matrices(source, edges, "edge", "information", 6, np.zeros(36)))

    def rewrite(rot: np.ndarray | None, keep: np.ndarray) -> bytes:
        changed = edges
        if rot is not None:
            changed = [
                x | {"transformation": m} for x, m in zip(edges, _by_columns(to_homogeneous(rot, pose[:, :3, 3])))
            ]
        return source.rewritten(_text(graph | {"edges": [edge for edge, kept in zip(changed, keep) if kept]}))

    return Document(
        source,
        "open3d",
        (_ends(source, edges, "target_node_id"), _ends(source, edges, "source_node_id")),
        pose[:, :3, :3],
        rewrite,
        kappa=edge_kappa(source, information, bool(information.any())),
        translation=pose[:, :3, 3],
        trusted=_trusted(source, edges),
        information=information,
        nodes=list(range(len(nodes))),
        poses=poses,
    )


def _object(kind: str, **fields: Any) -> dict[str, Any]:
    return {"class_name": kind, **fields, "version_major": 1, "version_minor": 0}


def write_poses(output: Output) -> bytes:
    """Nodes are numbered in ascending order of id. An edge is certain if it was kept, and was trusted.

    If the input trusts none, those between consecutive nodes are, as Open3D's optimiser expects of odometry.
    """
    document, poses, inlier = output.document, output.poses, output.kept
    index = document.numbering[1]
    certain = inlier & (abs(index[0] - index[1]) == 1 if document.trusted is None else document.trusted)
    transformations = _by_columns(to_homogeneous(document.rot, document.translation))
    information = _by_columns(to_rotation_first(stated_or_implied(document), document.on_quaternion))
    edges = [
        _object(
            "PoseGraphEdge",
            source_node_id=int(index[1, k]),
            target_node_id=int(index[0, k]),
            transformation=transformations[k],
            information=information[k],
            uncertain=not certain[k],
            confidence=float(inlier[k]),
        )
        for k in np.flatnonzero(inlier | (not output.drop))
    ]
    nodes = [_object("PoseGraphNode", pose=pose) for pose in _by_columns(to_homogeneous(poses.rot, poses.position))]
    return encode(_text(_object("PoseGraph", edges=edges, nodes=nodes)))


write_graph = write_poses  # The format always holds both.
