"""Writing g2o: `EDGE_SE3:QUAT` and `EDGE_SE2`."""

import numpy as np

from ...document import Document
from ...files.convert import encode, words
from ...information import NEXT_TO_NONE, stated_or_implied
from ...output import Output
from .tags import SE2, SE3


def _information(document: Document) -> np.ndarray:
    triangles = stated_or_implied(document)
    if document.rot.shape[1] == 3:
        return triangles
    return np.where((triangles == 0) & np.equal(*np.triu_indices(3)), NEXT_TO_NONE, triangles)


def write_poses(output: Output) -> bytes:
    """Vertices, then the edges and the other records, in the file's order.

    If rejected edges are dropped, the others are all written as plain ones. Otherwise switchable and mixture
    edges stay what they were, since the wrong ones are still among them.
    """
    document, poses, keep = output.document, output.poses, output.kept if output.drop else None
    count, dim, _ = document.rot.shape
    kind, layout = ("SE2", SE2) if dim == 2 else ("SE3:QUAT", SE3)
    position = np.zeros((len(poses.ids), dim)) if poses.position is None else poses.position
    vertices = words(np.hstack([position, layout.write(poses.rot)]))
    translation = np.zeros((count, dim)) if document.translation is None else np.nan_to_num(document.translation)
    numbers = words(np.hstack([translation, layout.write(document.rot), _information(document)]))
    edges = {k: f"EDGE_{kind} {i} {j} {text}" for k, (i, j, text) in enumerate(zip(*document.ends, numbers))}
    edges = edges | document.robust_records if keep is None else {k: edges[k] for k in np.flatnonzero(keep).tolist()}
    lines = document.lines or range(count)
    records = [(lines[k], text) for k, text in edges.items()]
    records += [(extra.line, extra.text) for extra in document.extras if keep is None or not extra.is_switch]
    records.sort(key=lambda record: record[0])
    return encode([*(f"VERTEX_{kind} {n} {x}" for n, x in zip(poses.ids, vertices)), *(text for _, text in records)])


write_graph = write_poses  # The format always holds both.
