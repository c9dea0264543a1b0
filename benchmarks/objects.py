"""A real network's poses of symmetric objects, seen by several cameras."""

import copy
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from statistics import mean

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_misync import Consensus, MultiIrrepSync, Solution, solve
from torch_misync.analysis import node_errors
from torch_misync.groups import group_of
from torch_misync.inputs.symmetry import node_groups

from .common import public, table

_OFF_DEG = 10


def _some_views(scene: Data, count: int, generator: torch.Generator) -> Data:
    """With so many of its cameras, from which all edges start, and the objects that they see."""
    cameras = scene.edge_index[0].unique()
    kept = torch.isin(scene.edge_index[0], cameras[torch.randperm(len(cameras), generator=generator)[:count]])
    nodes, index = scene.edge_index[:, kept].unique(return_inverse=True)
    rows = {name: scene[name][kept] for name in ("edge_rot", "edge_translation")}
    rows |= {name: scene[name][nodes] for name in ("node_symmetry", "node_axis", "truth")}
    return Data(edge_index=index, num_nodes=len(nodes), **rows)


def _wrong_objects(edge_rot: Tensor, data: Data) -> float:
    """The share of the edges that are off from every symmetric copy of the truth."""
    group = group_of(3)
    found, truth = group.from_matrix(edge_rot), group.between(group.from_matrix(data.truth), data.edge_index)
    if (symmetry := node_groups(group, data.node_symmetry, data.node_axis)) is not None:
        truth = symmetry.nearest(data.edge_index, truth, found)
    return float((group.angle(group.mul(group.inv(truth), found)).rad2deg() > _OFF_DEG).double().mean())


def _wrong_cameras(rotations: Tensor, data: Data) -> float:
    cameras = data.edge_index[0].unique()
    return float((node_errors(rotations[cameras], data.truth[cameras]).rad2deg() > _OFF_DEG).double().mean())


def _without(data: Data, *names: str) -> Data:
    data = copy.copy(data)
    for name in names:
        del data[name]
    return data


def _cell(method: Callable[[Data], Solution | Consensus], graphs: list[Data]) -> str:
    began = time.perf_counter()
    answers = [(x.edge_rot, x.rotations) for x in map(method, graphs)]
    took = (time.perf_counter() - began) / len(graphs)
    objects = mean(_wrong_objects(edge_rot, data) for (edge_rot, _), data in zip(answers, graphs))
    cameras = mean(_wrong_cameras(rotations, data) for (_, rotations), data in zip(answers, graphs))
    return f"{100 * objects:.1f}% / {100 * cameras:.1f}% ({took:.2f} s)"


def _rows(collections: list[list[Data]]) -> Iterator[list[str]]:
    own = (mean(_wrong_objects(data.edge_rot, data) for data in graphs) for graphs in collections)
    yield ["the network's own estimates", *(f"{100 * share:.1f}%" for share in own)]
    methods: dict[str, Callable[[Data], Solution | Consensus]] = {
        "`solve`, not told the symmetries": lambda data: solve(_without(data, "node_symmetry", "node_axis")),
        "`solve`, without translations": lambda data: solve(_without(data, "edge_translation")),
        "`solve`": solve,
        "the plain layer, order 5": MultiIrrepSync().consensus,
        "the refined layer, order 3": MultiIrrepSync(3, refine=True).consensus,
    }
    for name, method in methods.items():
        yield [name, *(_cell(method, graphs) for graphs in collections)]


def run(args: Namespace) -> None:
    scenes, generator = public(args.data, "objects/*").values(), torch.Generator().manual_seed(args.seed)
    sizes = {8: 6, 50: 1}  # Views, and draws from each scene.
    collections = [[_some_views(x, n, generator) for x in scenes for _ in range(draws)] for n, draws in sizes.items()]
    table("Objects / cameras over 10° off", ["method", *(f"{n} views" for n in sizes)], _rows(collections))
