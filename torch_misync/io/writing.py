"""Writing solutions and graphs, in the format that the file's name asks for."""

import gzip
import os
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..checks import check_graph
from ..errors import InputError, check_choice
from ..pyg import NODE_KNOWLEDGE, tensors_of
from ..solver import Solution
from . import colmap_model, g2o, glomap, npz, open3d, redwood, table, trajectory
from .atomic import write_atomically
from .document import Document, NodeValues, Poses
from .placement import place
from .source import Source

if TYPE_CHECKING:
    from torch_geometric.data import Data

Content = bytes | dict[str, bytes]  # Of a file, or of the files in a folder.

_DELIMITERS = {"csv": ",", "tsv": "\t"}
_POSE_WRITERS: dict[str, Callable[[Document, Poses], Content]] = {
    "tum": trajectory.dump_tum,
    "kitti": trajectory.dump_kitti,
    "log": redwood.dump_trajectory,
    "colmap": colmap_model.dump,
    "glomap": glomap.dump_rotations,
}
GRAPH_FORMATS = (*_DELIMITERS, "npz", "g2o", "json", "glomap")
SOLUTION_FORMATS = (*_DELIMITERS, "npz", "g2o", "json", *_POSE_WRITERS)
_STORED = (
    *("edge_index", "edge_rot", "edge_kappa", "edge_weight", "edge_translation", "edge_information"),
    *("edge_trusted", "edge_outlier", "edge_attr", "node_time", *NODE_KNOWLEDGE, "truth"),
)


def format_of(path: Path, choices: Collection[str], stated: str | None = None) -> str:
    """The `stated` one, or else the name's ending."""
    if stated is not None:
        check_choice("format", stated, choices)
        return stated
    endings = [kind for kind in choices if kind not in ("colmap", "glomap")]
    kind = Path(path.name.lower().removesuffix(".gz")).suffix[1:]
    if kind not in endings:
        raise InputError(f"{path}: cannot tell the format; end the name in .{', .'.join(endings)}, or state the format")
    return kind


def save(path: Path, content: Content) -> None:
    if isinstance(content, bytes):
        write_atomically(path, gzip.compress(content, 6, mtime=0) if path.suffix.lower() == ".gz" else content)
        return
    colmap_model.check_folder(path)
    path.mkdir(exist_ok=True)
    for name, part in content.items():
        write_atomically(path / name, part)


def _array(data: "Data", name: str, *shape: int) -> np.ndarray | None:
    """None unless `data` has it. With a `shape`, also if it has another."""
    value = getattr(data, name, None)
    if not isinstance(value, Tensor) or (shape and value.shape != shape):
        return None
    return value.detach().cpu().double().numpy()


def node_ids(data: "Data") -> Tensor:
    ids = getattr(data, "node_id", None)
    return torch.arange(data.num_nodes, device="cpu") if ids is None else ids.cpu()


def _node_names(data: "Data", ids: list[int]) -> dict[int, str]:
    names = getattr(data, "node_name", None)
    if names is not None and not len(set(map(str, names))) == len(names) == len(ids):
        raise InputError("node_name must have one distinct name for each node")
    return {} if names is None else dict(zip(ids, map(str, names)))


def document_of(data: "Data") -> Document:
    problem = tensors_of(data)
    graph = check_graph(**problem).graph
    if graph.num_graphs > 1:
        raise InputError("a file holds one graph; write the graphs of a batch one by one")
    ids = node_ids(data).numpy()
    if len(np.unique(ids)) != problem["num_nodes"]:
        raise InputError("node_id must have one distinct id for each node")
    first, second = ids[data.edge_index.cpu().numpy()].tolist()
    kappa, weight, trusted = (_array(data, f"edge_{name}") for name in ("kappa", "weight", "trusted"))
    time = _array(data, "node_time", len(ids))
    return Document(
        Source(Path(), "the graph"),
        "data",
        (first, second),
        data.edge_rot.detach().cpu().double().numpy(),
        lambda *_: b"",
        kappa=None if kappa is None else kappa.ravel(),
        weight=None if weight is None else weight.ravel(),
        trusted=None if trusted is None else trusted.ravel() > 0,
        translation=_array(data, "edge_translation"),
        rotation_information=_array(data, "edge_information", len(first), graph.group.dof, graph.group.dof),
        nodes=ids.tolist(),
        node_values={} if time is None else {"node_time": NodeValues(ids.tolist(), time)},
        names=_node_names(data, ids.tolist()),
    )


def _solution_table(kind: str, solution: Solution, ids: Tensor, sigma: Tensor | None, names: list[str] | None) -> bytes:
    columns: dict[str, list] = {
        "component": solution.component.tolist(),
        "doubtful": solution.node_doubtful.long().tolist(),
    }
    if sigma is not None:
        columns["sigma_deg"] = sigma.rad2deg().tolist()
    if names is not None:
        columns["name"] = names
    rot = solution.rotations.detach().cpu().double().numpy()
    return table.dump({"id": ids.tolist()}, rot, columns, _DELIMITERS[kind])


def dump_solution(
    kind: str, solution: Solution, document: Document, ids: Tensor, sigma: Tensor | None = None, drop: bool = False
) -> Content:
    """`ids` are those of the solution's nodes. `drop` leaves rejected edges out of a g2o or Open3D file."""
    if len(solution.rotations) != len(ids) or len(solution.edge_rot) != len(document.rot):
        raise InputError("the solution belongs to another graph; pass the data that was solved")
    names = [document.names.get(node, str(node)) for node in ids.tolist()] if document.names else None
    if kind in _DELIMITERS:
        return _solution_table(kind, solution, ids, sigma, names)
    order = np.argsort(ids.numpy(), kind="stable")
    if kind == "npz":
        extras = {"node_id": ids, "edge_index": torch.from_numpy(order[document.numbering[1]])}
        return npz.dump_solution(solution, extras | ({} if sigma is None else {"node_sigma": sigma}), names)
    poses, kept = place(document, solution, order), document.kept(solution.edge_inlier.cpu().numpy())
    if kind == "g2o":
        return g2o.dump(document, poses, kept if drop else None)
    if kind == "json":
        return open3d.dump(document, poses, kept, drop)
    return _POSE_WRITERS[kind](document, poses)


def write_solution(
    path: str | os.PathLike[str], solution: Solution, data: "Data", *, format: str | None = None
) -> None:
    """Write the solution of `data` by its `node_id` and `node_name`, atomically.

    The name's ending is the `format`, unless that is given: csv, tsv, npz, g2o, json (Open3D), tum, kitti or log
    (Redwood); add .gz to pack it. "glomap" writes GLOMAP's rotations, and "colmap" a text model into a folder.
    """
    kind = format_of(Path(path), SOLUTION_FORMATS, format)
    document = document_of(data)
    save(Path(path), dump_solution(kind, solution, document, node_ids(data)))
    if document.source.notices:
        warnings.warn(f"{path}: {'; '.join(document.source.notices)}", stacklevel=2)


def _graph_table(kind: str, document: Document) -> bytes:
    numbers = {"kappa": document.kappa, "weight": document.weight}
    if document.translation is not None:
        numbers |= dict(zip(("tx", "ty", "tz"), document.translation.T))
    columns = {name: values.tolist() for name, values in numbers.items() if values is not None}
    if document.names:
        columns |= {f"name_{end}": [document.names[node] for node in ids] for end, ids in zip("ij", document.ends)}
    return table.dump(dict(zip("ij", document.ends)), document.rot, columns, _DELIMITERS[kind])


def dump_graph(kind: str, data: "Data") -> bytes:
    document = document_of(data)
    if kind == "npz":
        tensors = {
            name: torch.as_tensor(data[name])
            for name in _STORED
            if name in data and (name != "edge_attr" or torch.is_tensor(data[name]))
        } | {"node_id": node_ids(data)}
        return npz.dump_graph(tensors, list(document.names.values()) or None)
    if kind in _DELIMITERS:
        return _graph_table(kind, document)
    if kind == "glomap":
        return glomap.dump_relative_poses(document)
    start = Poses(document.nodes, np.tile(np.eye(document.rot.shape[1]), (len(document.nodes), 1, 1)))
    if kind == "json":
        return open3d.dump(document, start, np.ones(len(document.rot), bool))
    assert kind == "g2o", f"dump_graph lacks a writer for {kind}"
    return g2o.dump(document, start)


def dump_rotations(kind: str, ids: Tensor, rotations: Tensor) -> Content:
    if kind == "npz":
        return npz.dump_graph({"node_id": ids, "rotations": rotations})
    if kind in _DELIMITERS:
        return table.dump({"id": ids.tolist()}, rotations.numpy(), {}, _DELIMITERS[kind])
    poses = Poses(ids.tolist(), rotations.numpy())
    document = Document.of_poses(Source(Path(), "the graph"), "data", poses, nodes=poses.ids)
    if kind == "json":
        return open3d.dump(document, poses, np.zeros(0, bool))
    return g2o.dump(document, poses) if kind == "g2o" else _POSE_WRITERS[kind](document, poses)


def write_graph(path: str | os.PathLike[str], data: "Data", *, format: str | None = None) -> None:
    """Write a graph's edges, atomically. Only .npz keeps `truth`, `node_time`, priors, gravity and rigs.

    The name's ending is the `format`, unless that is given: csv, tsv, npz, g2o or json (Open3D); add .gz to pack it.
    "glomap" writes GLOMAP's relative poses.
    """
    save(Path(path), dump_graph(format_of(Path(path), GRAPH_FORMATS, format), data))
