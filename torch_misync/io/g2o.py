"""g2o: `EDGE_SE3:QUAT` and `EDGE_SE2`."""

import numpy as np
import torch

from ..linalg.laplacian import Laplacian
from ..linalg.sparse import divergence
from ..linalg.topology import components, first_nodes
from .document import Document, Poses, encode, from_angles, from_quaternions, to_angles, to_quaternions, words
from .tagged import Pose

_SE2 = Pose("g2o", 2, 1, lambda source, values, lines: from_angles(values), to_angles)
_SE3 = Pose("g2o", 3, 4, from_quaternions, to_quaternions)
EDGES = {"EDGE_SE2": _SE2, "EDGE_SE3:QUAT": _SE3}
VERTICES = {"VERTEX_SE2": _SE2, "VERTEX_SE3:QUAT": _SE3}


def _information(document: Document) -> np.ndarray:
    """The file's own matrices; where it has none, unit information on position and κ on rotation."""
    dim = document.rot.shape[1]
    row, column = np.triu_indices(dim * (dim + 1) // 2)
    kappa = np.full(len(document.rot), 0.5) if document.kappa is None else document.kappa
    made = np.where(row < dim, 1.0, kappa[:, None] * (8 if dim == 3 else 2)) * (row == column)
    if document.weight is not None:
        # An all-zero matrix would read back as unknown precision, so position keeps a trace.
        made = made * np.maximum(document.weight[:, None], 1e-12 * (row < dim))
    if document.information is None:
        return made
    return np.where(document.information.any(1, keepdims=True), document.information, made)


def place(document: Document, rot: np.ndarray, inlier: np.ndarray) -> Poses:
    """Poses with the rotations `rot`, and positions from weighted linear least squares on the accepted edges.

    Each component is moved so that its `FIX` vertex, or else its first, keeps the pose it had in the file.
    That keeps landmarks and priors valid.
    """
    (ids, index), dim = document.numbering, rot.shape[1]
    position = np.zeros((len(ids), dim))
    ends = torch.from_numpy(index[:, index[0] != index[1]])
    component, count = components(ends, len(ids))
    if document.translation is not None and ends.numel():
        row, column = np.triu_indices(dim * (dim + 1) // 2)
        weight = _information(document)[:, (row == column) & (row < dim)].mean(1).clip(0)
        typical = np.median(weight[weight > 0]) if weight.any() else 1
        # Rejected edges keep a trace of weight, to place what hangs on them alone.
        weight = torch.from_numpy((weight * inlier + 1e-8 * typical)[index[0] != index[1]])
        step = torch.from_numpy(np.einsum("eab,eb->ae", rot[index[0]], document.translation)[:, index[0] != index[1]])
        laplacian = Laplacian(ends, component, count, "auto").factor(weight)
        position = laplacian.solve(-divergence(ends, step * weight, len(ids)).T, 1e-10).numpy()

    old = document.poses
    if old is not None and old.position is not None:
        anchor, label = first_nodes(component, count).numpy(), component.numpy()
        held = document.places(sorted(set(document.fixed) & set(old.ids), reverse=True))
        anchor[label[held]] = held
        guess, origin = rot.copy(), position.copy()
        guess[document.places(old.ids)], origin[document.places(old.ids)] = old.rot, old.position
        turn = (guess[anchor] @ rot[anchor].mT)[label]
        rot, position = (
            turn @ rot,
            np.einsum("nab,nb->na", turn, position - position[anchor][label]) + origin[anchor][label],
        )
    return Poses(ids.tolist(), rot, position)


def dump(document: Document, poses: Poses, keep: np.ndarray) -> bytes:
    """Vertices, then the kept edges and the records that were not understood, in the file's order."""
    dim = document.rot.shape[1]
    (edge_tag, pose), (vertex_tag, _) = (next(x for x in tags.items() if x[1].dim == dim) for tags in (EDGES, VERTICES))
    position = np.zeros((len(poses.ids), dim)) if poses.position is None else poses.position
    vertices = [
        f"{vertex_tag} {n} {text}" for n, text in zip(poses.ids, words(np.hstack([position, pose.write(poses.rot)])))
    ]
    translation = np.zeros((len(keep), dim)) if document.translation is None else document.translation
    texts = words(np.hstack([translation, pose.write(document.rot), _information(document)]))
    rows = zip(document.lines or range(len(keep)), *document.ends, texts, keep)
    records = [(line, f"{edge_tag} {i} {j} {text}") for line, i, j, text, kept in rows if kept]
    records += [(line, document.source.lines[line]) for line in document.extras]
    return encode(vertices + [text for _, text in sorted(records, key=lambda record: record[0])])
