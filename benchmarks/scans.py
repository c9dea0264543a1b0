"""Collections of pairwise scan registrations, beside COLMAP and Open3D."""

import copy
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from statistics import mean

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_misync import solve
from torch_misync.analysis import node_errors
from torch_misync.errors import import_extra

from . import peers
from .common import errors_deg, public, table, unordered

_COLLECTIONS = {name: f"{name}/*" for name in ("scannet", "redwood", "3dmatch", "cofinet", "symmetric")}
_COLLECTIONS |= {"other rooms": "train/scene*", "other objects": "train/0*"}
_OFF_DEG = 10


def open3d(data: Data) -> Tensor:
    """Open3D's pose-graph optimiser, from the chain of edges between the nearest numbers, with all edges uncertain.

    The data has no point clouds, so each edge has the information of 1,000 points at about a metre. The
    correspondence distance, 7 cm, is that of Open3D's reconstruction system.
    """
    library = import_extra("open3d", "open3d")
    library.utility.set_verbosity_level(library.utility.VerbosityLevel.Error)
    registration, graph = library.pipelines.registration, library.pipelines.registration.PoseGraph()
    motions = np.tile(np.eye(4), (data.num_edges, 1, 1))
    motions[:, :3, :3], motions[:, :3, 3] = data.edge_rot.numpy(), data.edge_translation.numpy()
    for pose in _chain(data.edge_index.numpy(), motions, data.num_nodes):
        graph.nodes.append(registration.PoseGraphNode(pose))
    for (i, j), motion in zip(data.edge_index.T.tolist(), motions):  # Its edges take the source into the target.
        graph.edges.append(registration.PoseGraphEdge(j, i, motion, 1000 * np.eye(6), uncertain=True))
    registration.global_optimization(
        graph,
        registration.GlobalOptimizationLevenbergMarquardt(),
        registration.GlobalOptimizationConvergenceCriteria(),
        registration.GlobalOptimizationOption(max_correspondence_distance=0.07, reference_node=0),
    )
    return torch.from_numpy(np.array([node.pose[:3, :3] for node in graph.nodes]))


def _chain(index: np.ndarray, motions: np.ndarray, num_nodes: int) -> np.ndarray:
    """Poses (N, 4, 4) that place each node by its edge to the latest earlier one."""
    poses = np.tile(np.eye(4), (num_nodes, 1, 1))
    earlier, later = index.min(0), index.max(0)
    for edge in np.lexsort((earlier, later)):
        motion = motions[edge] if index[0, edge] == earlier[edge] else np.linalg.inv(motions[edge])
        poses[later[edge]] = poses[earlier[edge]] @ motion
    return poses


def _shuffled(data: Data) -> Data:
    """With the nodes renumbered at random, and no order."""
    data, place = unordered(data), torch.randperm(data.num_nodes, generator=torch.Generator().manual_seed(0))
    data.edge_index, data.truth = place[data.edge_index], data.truth[place.argsort()]
    return data


def _rotations_alone(data: Data) -> Data:
    data = _shuffled(data)
    del data.edge_translation
    return data


def _solve(data: Data) -> Tensor:
    return solve(data).rotations


def _from_truth(data: Data) -> Tensor:
    """Where this is far better than `_solve`, the search is to blame; where it is not, the score is."""
    return solve(data, initial=data.truth).rotations


def _cell(method: Callable[[Data], Tensor], graphs: list[Data]) -> str:
    began = time.perf_counter()
    answers = list(map(method, graphs))
    seconds = (time.perf_counter() - began) / len(graphs)
    off = mean(float((errors_deg(found, data) > _OFF_DEG).double().mean()) for found, data in zip(answers, graphs))
    return f"{100 * off:.1f}% ({seconds:.2f} s)"


def _flag_cells(graphs: list[Data]) -> list[str]:
    """The unflagged nodes that are off, in their own gauge, and the right nodes that are flagged."""
    misled, alarms = [], []
    for data in graphs:
        solution = solve(data)
        errors = node_errors(solution.rotations, data.truth).rad2deg()
        alarms.append(solution.node_doubtful[errors <= _OFF_DEG])
        sure = ~solution.node_doubtful & ~errors.isnan()
        if sure.any():
            misled.append(node_errors(solution.rotations[sure], data.truth[sure]).rad2deg() > _OFF_DEG)
    return [f"{100 * torch.cat(marks).double().mean():.1f}%" for marks in (misled, alarms)]


def _rows(collections: dict[str, list[Data]]) -> Iterator[list[str]]:
    methods: list[tuple[str, Callable[[Data], Tensor], Callable[[Data], Data]]] = [
        ("`solve`, in order", _solve, copy.copy),
        ("Open3D, in order", open3d, copy.copy),
        ("`solve`, shuffled", _solve, _shuffled),
        ("Open3D, shuffled", open3d, _shuffled),
        ("`solve`, shuffled, rotations alone", _solve, _rotations_alone),
        ("`solve`, in order, started at the truth", _from_truth, copy.copy),
        ("COLMAP", peers.colmap, copy.copy),
    ]
    for name, method, prepare in methods:
        yield [name, *(_cell(method, list(map(prepare, graphs))) for graphs in collections.values())]


def run(args: Namespace) -> None:
    collections = {name: list(public(args.data, f"scans/{files}").values()) for name, files in _COLLECTIONS.items()}
    collections = {name: graphs for name, graphs in collections.items() if graphs}
    table("Nodes over 10° off (time per graph)", ["method", *collections], _rows(collections))
    rows = ([name, *_flag_cells(x), *_flag_cells(list(map(_shuffled, x)))] for name, x in collections.items())
    table("Flags", ["collection", "misled, in order", "false alarms", "misled, shuffled", "false alarms"], rows)
