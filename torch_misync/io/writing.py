"""Writing solutions and graphs, in the format that the file's name asks for."""

import gzip
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, check_choice
from ..inputs import check_graph, tensors_of
from ..inputs.ambiguous import check_hypotheses, has_hypotheses, with_chosen
from ..inputs.windows import check_windows, windows_of
from ..solver import Solution
from .document import Document, NodeValues, Poses, WindowRows
from .files.atomic import write_atomically
from .files.source import Source
from .formats.colmap.model import check_folder
from .output import Content, Output
from .registry import GRAPH_WRITERS, POSE_WRITERS, Format

if TYPE_CHECKING:
    from torch_geometric.data import Data


def format_of(path: Path, writers: dict[str, Format], stated: str | None = None) -> str:
    """The key in `writers` that is `stated`, or else the name's ending."""
    if stated is not None:
        check_choice("format", stated, writers)
        return stated
    endings = [kind for kind, format in writers.items() if kind in format.endings]
    kind = Path(path.name.lower().removesuffix(".gz")).suffix[1:]
    if kind not in endings:
        raise InputError(f"{path}: cannot tell the format; end the name in .{', .'.join(endings)}, or state the format")
    return kind


def save(path: Path, content: Content) -> None:
    if isinstance(content, bytes):
        write_atomically(path, gzip.compress(content, 6, mtime=0) if path.suffix.lower() == ".gz" else content)
        return
    check_folder(path)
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


def _window_rows(data: "Data", ids: np.ndarray) -> WindowRows | None:
    if (windows := windows_of(data)) is None:
        return None
    window, pose = check_windows(windows, len(ids), None).cpu().numpy(), windows.matrix.detach().cpu().double().numpy()
    weight = _array(data, "pose_weight")
    return WindowRows(
        ids[windows.view.cpu().numpy()].tolist(), pose, window, np.ones(len(pose)) if weight is None else weight
    )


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
        direction=_array(data, "edge_direction", len(first), graph.group.dim),
        windows=_window_rows(data, ids),
        rotation_information=_array(data, "edge_information", len(first), graph.group.dof, graph.group.dof),
        nodes=ids.tolist(),
        node_values={} if time is None else {"node_time": NodeValues(ids.tolist(), time)},
        names=_node_names(data, ids.tolist()),
    )


def write_solution(
    path: str | os.PathLike[str],
    solution: Solution,
    data: "Data",
    *,
    format: str | None = None,
    positions: bool = False,
) -> None:
    """Write a solution by its graph's `node_id` and `node_name`, atomically.

    Args:
        path: The file; .gz at its end packs it.
        solution: What `solve` gave.
        data: The graph that was solved.
        format: csv, tsv, npz, g2o, json (Open3D), tum, kitti, log (Redwood) or glomap; or colmap, for a text model in
            a folder. By default it is the name's ending.
        positions: Add the columns x, y and z to a table. The other formats have them anyway, if they can.
    """
    kind = format_of(Path(path), POSE_WRITERS, format)
    document = document_of(with_chosen(data, solution.edge_choice))
    save(Path(path), dump_poses(Output(kind, document, node_ids(data), solution=solution, positions=positions)))
    if document.source.notices:
        warnings.warn(f"{path}: {'; '.join(document.source.notices)}", stacklevel=2)


def dump_graph(kind: str, data: "Data") -> Content:
    if kind != "npz" and windows_of(data) is not None:
        raise InputError(f"{kind} cannot hold windows; write them to .npz")
    if has_hypotheses(data):
        if kind != "npz":
            raise InputError(
                f"{kind} has one rotation for each edge; write hypotheses to .npz, or solve the graph first"
            )
        check_hypotheses(**tensors_of(data))
    document = document_of(with_chosen(data, None))
    return GRAPH_WRITERS[kind].module.write_graph(Output(kind, document, node_ids(data), data))


def dump_poses(output: Output) -> Content:
    return POSE_WRITERS[output.kind].module.write_poses(output)


def dump_rotations(kind: str, ids: Tensor, rotations: Tensor) -> Content:
    poses = Poses(ids.tolist(), rotations.numpy())
    return dump_poses(Output(kind, Document.of_poses(Source(Path(), "the graph"), "data", poses, nodes=poses.ids), ids))


def write_graph(path: str | os.PathLike[str], data: "Data", *, format: str | None = None) -> None:
    """Write a graph's edges, atomically. Only .npz keeps `truth`, `node_time`, priors, gravity, rigs and windows.

    Args:
        path: The file; .gz at its end packs it.
        data: One graph.
        format: csv, tsv, npz, g2o, json (Open3D) or glomap. By default it is the name's ending.
    """
    save(Path(path), dump_graph(format_of(Path(path), GRAPH_WRITERS, format), data))
