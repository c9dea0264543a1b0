"""Networks from configs/scans.yaml on the collections that they were not trained on, beside a formula and `solve`."""

import copy
import csv
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import mean

import torch
import yaml
from matplotlib.figure import Figure
from torch import Tensor
from torch_geometric.data import Data

from torch_misync import MultiIrrepSync, solve
from torch_misync.learned.network import EdgeTrustNet
from training.base import edge_errors_deg
from training.folders import read_folder, without
from training.scans import FAR_DEG, through
from training.trust import EdgeTrust

from .common import public, summarize, table

_COLLECTIONS = ("scannet", "redwood", "3dmatch", "cofinet")
_LAYER, _REFINED = MultiIrrepSync(lmax=5), MultiIrrepSync(lmax=3, refine=True)


def _far_percent(method: Callable[[Data], Tensor], graphs: list[Data]) -> float:
    """The share of the edges with truth that are over `FAR_DEG` off, as the mean over the graphs."""
    far = [(edge_errors_deg(method(x), x) > FAR_DEG)[x.truth[:, 0, 0].isfinite()[x.edge_index].all(0)] for x in graphs]
    return mean(100 * float(mask.double().mean()) for mask in far)


def _layer_with(network: EdgeTrustNet) -> Callable[[Data], Tensor]:
    return lambda data: through(_LAYER, data, network(data))


def _weighted(data: Data, network: EdgeTrustNet) -> Data:
    weighted = copy.copy(data)
    weighted.edge_weight = network(data)
    return weighted


def _refined_with(network: EdgeTrustNet) -> Callable[[Data], Tensor]:
    return lambda data: _REFINED(_weighted(data, network))


def _solve_with(network: EdgeTrustNet) -> Callable[[Data], Tensor]:
    return lambda data: solve(_weighted(data, network)).edge_rot


def _teacher(checkpoint: Path) -> str:
    """From the config of its run, if that is still beside it."""
    config = checkpoint.parents[1] / "config.yaml"
    stated = yaml.safe_load(config.read_text())["data"]["init_args"] if config.exists() else {}
    return "`solve`" if stated.get("labels") == "solve" else "the truth"


def _methods(checkpoints: list[Path]) -> dict[str, list[Callable[[Data], Tensor]]]:
    """Each name has one method per seed."""
    methods: dict[str, list[Callable[[Data], Tensor]]] = {
        "the layer, formula": [_layer_with(EdgeTrustNet())],
        "`solve`": [lambda data: solve(data).edge_rot],
        "the refined layer": [_REFINED],
    }
    for path in checkpoints:
        network, uses = EdgeTrustNet.load(path), {"the layer": _layer_with, "`solve`": _solve_with}
        for use, with_weights in (uses | {"the refined layer": _refined_with}).items():
            methods.setdefault(f"{use}, weights learned from {_teacher(path)}", []).append(with_weights(network))
    return methods


def _rows(methods: dict[str, list[Callable[[Data], Tensor]]], collections: list[list[Data]]) -> Iterator[list[str]]:
    for name, seeds in methods.items():
        cells = []
        for graphs in collections:
            shares = [_far_percent(method, graphs) for method in seeds]
            cells.append(f"{mean(shares):.1f}%" + (f" ({min(shares):.1f}–{max(shares):.1f})" if seeds[1:] else ""))
        yield [name, *cells]


def _draw_curves(checkpoints: list[Path], picture: Path) -> None:
    """From the metrics.csv of each checkpoint's run, which scores it against its own teacher."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = dict(zip(("held_out", "held_out_unordered"), figure.subplots(1, 2, sharey=True)))
    for path in checkpoints:
        teacher = _teacher(path).strip("`")
        rows = [
            x for x in csv.DictReader((path.parents[1] / "metrics.csv").read_text().splitlines()) if x["val/error_deg"]
        ]
        for name, axes in panels.items():
            curve = [int(x["step"]) + 1 for x in rows], [float(x[f"val/{name}/far_percent"]) for x in rows]
            axes.plot(*curve, color="#4477aa" if teacher == "solve" else "#999999", label=f"teacher: {teacher}")
    for axes, title in zip(panels.values(), ("in the order of capture", "without it")):
        axes.set(title=title, xlabel="steps")
    panels["held_out"].set_ylabel(f"held-out edges over {FAR_DEG}° off (%)")
    lines = {line.get_label(): line for line in panels["held_out"].lines}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(picture, dpi=110)


def _public_graph_rows(checkpoint: Path, folder: Path) -> Iterator[list[str]]:
    """For a checkpoint of configs/trust.yaml."""
    model = EdgeTrust.load_from_checkpoint(checkpoint, map_location="cpu").eval()
    for name, data in public(folder, "graphs/*").items():
        weighted = copy.copy(data)
        weighted.edge_weight = model(data)
        yield [name, *(summarize(solve(graph).rotations, data) for graph in (data, weighted))]


@torch.no_grad()
def run(args: Namespace) -> None:
    if "edge_trust" not in torch.load(args.checkpoint[0], map_location="cpu", weights_only=True):
        header = ["graph", "`solve`", "`solve` with learned weights"]
        table("Mean error / nodes over 10° off", header, _public_graph_rows(args.checkpoint[0], args.data))
        return
    methods = _methods(args.checkpoint)
    ordered = [read_folder(args.data / "scans" / name, 1) for name in _COLLECTIONS]
    unordered = [[without(data, "node_time") for data in graphs] for graphs in ordered]
    if args.plot is not None:
        _draw_curves(args.checkpoint, args.plot)
    for title, collections in (("in the order of capture", ordered), ("without it", unordered)):
        table(f"Edges over {FAR_DEG}° off, {title}", ["method", *_COLLECTIONS], _rows(methods, collections))
