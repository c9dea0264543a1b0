"""Writing solutions and graphs, in the format that the file's name asks for."""

import gzip
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from ..checks import check_graph
from ..errors import InputError
from ..pyg import tensors_of
from ..solver import Solution
from . import g2o, npz, table
from .atomic import write_atomically
from .document import Document, Poses
from .source import Source

_DELIMITERS = {"csv": ",", "tsv": "\t"}
_STORED = (
    "edge_index",
    "edge_rot",
    "edge_kappa",
    "edge_weight",
    "edge_translation",
    "edge_trusted",
    "edge_outlier",
    "node_time",
    "truth",
)


def format_of(path: Path) -> str:
    kind = Path(path.name.lower().removesuffix(".gz")).suffix[1:]
    if kind not in (*_DELIMITERS, "npz", "g2o"):
        raise InputError(f"{path}: cannot tell the format; end the name in .csv, .tsv, .npz or .g2o")
    return kind


def save(path: Path, content: bytes) -> None:
    write_atomically(path, gzip.compress(content, 6, mtime=0) if path.suffix.lower() == ".gz" else content)


def _array(data: Data, name: str) -> np.ndarray | None:
    value = getattr(data, name, None)
    return None if value is None else value.detach().cpu().double().numpy()


def node_ids(data: Data) -> Tensor:
    ids = getattr(data, "node_id", None)
    return torch.arange(data.num_nodes, device="cpu") if ids is None else ids.cpu()


def document_of(data: Data) -> Document:
    problem = tensors_of(data)
    if check_graph(**problem).graph.num_graphs > 1:
        raise InputError("a file holds one graph; write the graphs of a batch one by one")
    ids = node_ids(data).numpy()
    if len(np.unique(ids)) != problem["num_nodes"]:
        raise InputError("node_id must have one distinct id for each node")
    first, second = ids[data.edge_index.cpu().numpy()].tolist()
    kappa, weight, translation = (_array(data, f"edge_{name}") for name in ("kappa", "weight", "translation"))
    return Document(
        Source(Path(), "the graph"),
        "data",
        (first, second),
        data.edge_rot.detach().cpu().double().numpy(),
        lambda *_: b"",
        kappa=None if kappa is None else kappa.ravel(),
        weight=None if weight is None else weight.ravel(),
        translation=translation,
        nodes=ids.tolist(),
    )


def dump_solution(
    kind: str, solution: Solution, document: Document, ids: Tensor, sigma: Tensor | None = None, drop: bool = False
) -> bytes:
    """`ids` are those of the solution's nodes. `drop` leaves rejected edges out of a g2o file."""
    if len(solution.rotations) != len(ids) or len(solution.edge_rot) != len(document.rot):
        raise InputError("the solution belongs to another graph; pass the data that was solved")
    extras = {} if sigma is None else {"node_sigma": sigma}
    if kind == "npz":
        order = np.argsort(ids.numpy(), kind="stable")
        index = torch.from_numpy(order[document.numbering[1]])
        return npz.dump_solution(solution, {"node_id": ids, "edge_index": index} | extras)
    rot = solution.rotations.detach().cpu().double().numpy()
    if kind == "g2o":
        inlier = document.kept(solution.edge_inlier.cpu().numpy())
        return g2o.dump(document, g2o.place(document, rot[np.argsort(ids.numpy())], inlier), inlier | (not drop))
    columns = {"component": solution.component, "doubtful": solution.node_doubtful.long()}
    if sigma is not None:
        columns["sigma_deg"] = sigma.rad2deg()
    return table.dump({"id": ids.tolist()}, rot, {n: x.cpu().numpy() for n, x in columns.items()}, _DELIMITERS[kind])


def write_solution(path: str | os.PathLike[str], solution: Solution, data: Data) -> None:
    """Write the solution of `data` by its `node_id`, atomically, as .csv, .tsv, .npz or .g2o; add .gz to pack it."""
    save(Path(path), dump_solution(format_of(Path(path)), solution, document_of(data), node_ids(data)))


def dump_graph(kind: str, data: Data) -> bytes:
    document = document_of(data)
    if kind == "npz":
        return npz.dump_graph(
            {name: torch.as_tensor(data[name]) for name in _STORED if name in data} | {"node_id": node_ids(data)}
        )
    if kind == "g2o":
        start = np.tile(np.eye(document.rot.shape[1]), (len(document.nodes), 1, 1))
        return g2o.dump(document, Poses(document.nodes, start), np.ones(len(document.rot), bool))
    columns = {"kappa": document.kappa, "weight": document.weight}
    if document.translation is not None:
        columns |= dict(zip(("tx", "ty", "tz"), document.translation.T))
    given = {name: values for name, values in columns.items() if values is not None}
    return table.dump(dict(zip("ij", document.ends)), document.rot, given, _DELIMITERS[kind])


def dump_rotations(kind: str, ids: Tensor, rotations: Tensor) -> bytes:
    if kind == "npz":
        return npz.dump_graph({"node_id": ids, "rotations": rotations})
    rot = rotations.numpy()
    if kind == "g2o":
        empty = Document(Source(Path(), "the graph"), "data", ([], []), rot[:0], lambda *_: b"")
        return g2o.dump(empty, Poses(ids.tolist(), rot), np.zeros(0, bool))
    return table.dump({"id": ids.tolist()}, rot, {}, _DELIMITERS[kind])


def write_graph(path: str | os.PathLike[str], data: Data) -> None:
    """Write a graph's edges, atomically, as .csv, .tsv, .npz or .g2o; add .gz to pack it.

    Only .npz keeps `truth` and `node_time`.
    """
    save(Path(path), dump_graph(format_of(Path(path)), data))
