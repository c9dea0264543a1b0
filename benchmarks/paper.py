"""The paper's experiments. Each cell is the mean over the trials of d_F, and in brackets of d_∞."""

import copy
import math
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch
import yaml
from torch import Tensor
from torch_geometric.data import Data

from torch_misync import MultiIrrepSync, solve
from torch_misync.analysis import evaluate

from . import baselines, peers
from .common import corrupt, public, small_world, table

_LIMIT = "least squares on the true inliers"


@dataclass
class Experiment:
    """One entry of the config; an unknown key is an error."""

    name: str
    shares: list[float]
    trials: int
    losses: list[str]
    orders: list[int]
    dim: int = 3
    nodes: int = 0
    degree: int = 0
    file: str | None = None  # A public graph, in place of a generated one.
    noise_deg: float = 2  # Told to GNC. Generated graphs have 2°.
    tolerance: float | None = None
    published: dict[str, list[float]] = field(default_factory=dict)  # The paper's d_F.


def _layer(layer: MultiIrrepSync, data: Data) -> Tensor:
    """The paper's recipe: denoise the edges, then average them spectrally."""
    clean = copy.copy(data)
    clean.edge_rot = data.edge_rot.float()
    clean.edge_rot = layer(clean).double()
    return baselines.spectral(clean)


def _limit(data: Data) -> Tensor:
    """Wrong edges keep a trace of weight, so that a node with no others still shares the gauge."""
    told = copy.copy(data)
    told.edge_weight = torch.where(data.edge_outlier, 1e-6, 1.0)
    return solve(told, loss="quadratic").rotations


def _methods(experiment: Experiment) -> dict[str, Callable[[Data], Tensor]]:
    methods: dict[str, Callable[[Data], Tensor]] = {
        "spectral": baselines.spectral,
        "Weiszfeld L1": baselines.weiszfeld,
        "Shonan": partial(peers.shonan, certify=False),
        "GNC": partial(peers.gnc, sigma=math.radians(experiment.noise_deg)),
        "COLMAP": peers.colmap,
    }
    for loss in experiment.losses:
        for order in experiment.orders:
            methods[f"layer, {loss}, ℓ = {order}"] = partial(
                _layer, MultiIrrepSync(order, loss, tolerance=experiment.tolerance)
            )
    return methods | {"`solve`": lambda data: solve(data).rotations, _LIMIT: _limit}


def _score(method: Callable[[Data], Tensor], problems: list[Data]) -> tuple[float, str]:
    """The mean d_F, and the cell. A run that raises or gives no rotations is counted as a failure."""
    scores = []
    for data in problems:
        try:
            metrics = evaluate(method(data), data.truth)
        except (RuntimeError, ValueError):
            continue
        scores.append((metrics.d_f, metrics.d_inf))
    if not scores:
        return math.nan, "failed"
    d_f, d_inf = np.mean(scores, 0)
    failures = len(problems) - len(scores)
    return d_f, f"{d_f:.3f} ({d_inf:.2f})" + (f", {failures} failed" if failures else "")


def _problems(experiment: Experiment, share: float, args: Namespace) -> list[Data]:
    trials = args.trials or experiment.trials
    seeds = range(args.seed * trials, (args.seed + 1) * trials)
    if experiment.file is None:
        return [small_world(experiment.nodes, experiment.degree, share, seed, experiment.dim) for seed in seeds]
    data = public(args.data, f"graphs/{experiment.file}")[experiment.file]
    return [corrupt(data, share, seed) for seed in (seeds if share else seeds[:1])]


def _draw(curves: dict[str, tuple[list[float], dict[str, list[float]]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10.5, 3.3 * math.ceil((len(curves) + 1) / 3)), layout="constrained")
    panels = figure.subplots(math.ceil((len(curves) + 1) / 3), 3, squeeze=False).ravel()
    for axes, (name, (shares, lines)) in zip(panels, curves.items()):
        for method, values in lines.items():
            style = {"color": "black", "linestyle": ":"} if method == _LIMIT else {"marker": "."}
            axes.plot(
                np.multiply(shares, 100), values, label=method.strip("`"), lw=2.5 if "solve" in method else 1.2, **style
            )
        axes.set(title=name, xlabel="wrong edges (%)", ylabel="$d_F$", yscale="log")
    for axes in panels[len(curves) :]:
        axes.set_axis_off()
    panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(path, dpi=100)


def run(args: Namespace) -> None:
    config, curves = yaml.safe_load(args.config.read_text()), {}
    for experiment in (Experiment(**config["defaults"] | entry) for entry in config["experiments"]):
        if args.only not in experiment.name:
            continue
        if experiment.file is not None and not public(args.data, f"graphs/{experiment.file}"):
            print(f"\n{experiment.name}: skipped, as --data has no {experiment.file}.npz")
            continue
        problems = [_problems(experiment, share, args) for share in experiment.shares]
        results = {name: [_score(method, group) for group in problems] for name, method in _methods(experiment).items()}
        rows = [[name, *(cell for _, cell in scores)] for name, scores in results.items()]
        rows += [[f"*paper: {name}*", *(f"*{x:.3f}*" for x in values)] for name, values in experiment.published.items()]
        table(experiment.name, ["wrong edges", *(f"{share:.0%}" for share in experiment.shares)], rows)
        shown = f"layer, {experiment.losses[0]}, ℓ = {experiment.orders[-1]}"
        lines = {
            name: [x for x, _ in scores] for name, scores in results.items() if "layer" not in name or name == shown
        }
        curves[experiment.name] = experiment.shares, lines
    if args.plot and curves:
        _draw(curves, args.plot)
