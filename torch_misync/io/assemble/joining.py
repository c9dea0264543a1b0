"""Several files as one graph. Nodes with the same name, or without names the same id, are one node."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..document import CLASH_ADVICE, Document, NodeValues, Poses, clashing_poses
from ..files.convert import number_names
from ..files.source import Source
from .windows import are_windows, as_windows, joined_windows

_LINES_PER_FILE = 1 << 40  # Keeps each file's records together when all are sorted by line.


def _renumbered(document: Document, number: dict[str, int]) -> Document:
    """With the ids that `number` gives its nodes' names."""

    def ids(old: list[int]) -> list[int]:
        return [number[document.names.get(node, str(node))] for node in old]

    poses, truth = (x and replace(x, ids=ids(x.ids)) for x in (document.poses, document.truth))
    values = {name: NodeValues(ids(x.ids), x.values) for name, x in document.node_values.items()}
    ends = ids(document.ends[0]), ids(document.ends[1])
    document = replace(document, windows=document.windows and document.windows._replace(views=ids(document.windows[0])))
    return replace(document, ends=ends, nodes=ids(document.nodes), poses=poses, truth=truth, node_values=values)


def _by_name(documents: Sequence[Document]) -> list[Document]:
    """Each file has its own ids and cameras, so the nodes are numbered anew, and the cameras are dropped."""
    for document in (x for x in documents if not x.names):
        raise document.source.error("has no node names, unlike the files beside it; name the nodes in all or in none")
    number = number_names(name for x in documents for name in (*x.names.values(), *x.node_names()))
    return [replace(_renumbered(x, number), names=dict(enumerate(number)), only_names=True) for x in documents]


def _edge_values(documents: Sequence[Document], name: str, fill: float | None) -> np.ndarray | None:
    """One field of all edges. Those of a file without it get `fill`, or else the median of the others."""
    given = [values for x in documents if (values := getattr(x, name)) is not None]
    if not given:
        return None
    row = np.full((1, *given[0].shape[1:]), np.median(np.concatenate(given)) if fill is None else fill, given[0].dtype)
    return np.concatenate(
        [row.repeat(len(x.rot), 0) if getattr(x, name) is None else getattr(x, name) for x in documents]
    )


def _node_values(documents: Sequence[Document]) -> dict[str, NodeValues]:
    """Frames of different files are different frames."""
    joined = {}
    for name in dict.fromkeys(name for x in documents for name in x.node_values):
        parts = [x.node_values[name] for x in documents if name in x.node_values]
        values = [part.values for part in parts]
        if name == "node_frame":
            values = [np.where(x < 0, -1, x.astype(np.int64) * len(parts) + k) for k, x in enumerate(values)]
        if name == "node_symmetry":
            most = max(x.shape[1] for x in values)
            values = [
                np.pad(x, ((0, 0), (0, most - x.shape[1]), (0, 0), (0, 0)), constant_values=np.nan) for x in values
            ]
        joined[name] = NodeValues([node for part in parts for node in part.ids], np.concatenate(values))
    return joined


def _poses(source: Source, documents: Sequence[Document], name: str) -> Poses | None:
    parts = [(x.source.name, poses) for x in documents if (poses := getattr(x, name)) is not None]
    if not parts:
        return None
    positions = [poses.position for _, poses in parts]
    joined = Poses(
        [node for _, poses in parts for node in poses.ids],
        np.concatenate([poses.rot for _, poses in parts]),
        None if any(x is None for x in positions) else np.concatenate(positions),
    )
    files = [file for file, poses in parts for _ in poses.ids]
    if clashes := [(a, b) for a, b in clashing_poses(joined) if files[a] != files[b]]:
        a, b = clashes[0]
        notice = f"{files[b]} gives vertex {joined.ids[b]} another pose than {files[a]}"
        source.notices.append(notice + CLASH_ADVICE.format(len(clashes)))
    return joined


def _no_rewrite(rot: np.ndarray | None, keep: np.ndarray) -> bytes:
    raise InputError("several files cannot be written back as one; solve them into a .g2o file instead")


def join(documents: Sequence[Document]) -> Document:
    if len(documents) == 1:
        return documents[0]
    for document in (x for x in documents if x.hypotheses):
        raise document.source.error("has several hypotheses for each edge; such a file cannot be joined with others")
    if are_windows(documents):
        documents = as_windows(documents)
    notices = [f"in {x.source.name}, {notice}" for x in documents for notice in x.source.notices]
    source = replace(documents[0].source, name=" + ".join(x.source.name for x in documents), notices=notices)
    dims = {x.rot.shape[1] for x in documents if x.has_measurements or x.poses}
    if len(dims) > 1:
        raise source.error("some of these are planar and some spatial; give files of one kind")
    if any(x.names for x in documents):
        documents = _by_name(documents)
    starts, dim = np.cumsum([0, *(len(x.rot) for x in documents)]).tolist(), max(dims, default=3)
    offsets = range(0, _LINES_PER_FILE * len(documents), _LINES_PER_FILE)
    return Document(
        source,
        "+".join(dict.fromkeys(x.format for x in documents)),
        ([n for x in documents for n in x.ends[0]], [n for x in documents for n in x.ends[1]]),
        np.concatenate([x.rot.reshape(-1, dim, dim) for x in documents]),
        _no_rewrite,
        lines=[offset + line for x, offset in zip(documents, offsets) for line in x.lines or range(len(x.rot))],
        kappa=_edge_values(documents, "kappa", None),
        weight=_edge_values(documents, "weight", None),
        translation=_edge_values(documents, "translation", np.nan),
        direction=_edge_values(documents, "direction", np.nan),
        windows=joined_windows(documents),
        attr=_edge_values(documents, "attr", np.nan),
        trusted=_edge_values(documents, "trusted", False),
        information=_edge_values(documents, "information", 0),
        rotation_information=_edge_values(documents, "rotation_information", np.nan),
        on_quaternion=all(x.on_quaternion for x in documents),
        nodes=[node for x in documents for node in x.nodes],
        node_values=_node_values(documents),
        names=documents[0].names,
        only_names=documents[0].only_names,
        poses=_poses(source, documents, "poses"),
        truth=_poses(source, documents, "truth"),
        fixed=[node for x in documents for node in x.fixed],
        extras=[e._replace(line=offset + e.line) for x, offset in zip(documents, offsets) for e in x.extras],
        robust_records={start + k: text for x, start in zip(documents, starts) for k, text in x.robust_records.items()},
    )
