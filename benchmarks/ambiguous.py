"""Checkpoints of configs/ambiguous.yaml on unseen scenes, beside a search of RelPose's kind."""

import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from statistics import mean

import networkx as nx
import roma
import torch
from torch import Tensor
from torch_geometric.data import Batch

from torch_misync import fourier
from torch_misync.analysis import node_errors
from torch_misync.groups import group_of
from torch_misync.groups.base import flatten
from training.ambiguous import WRONG_DEG, AmbiguousPoses, to_dense, wrong_percent
from training.views import Views

from .common import table

_SAMPLES, _STEPS = 250_000, 200  # Rotations for each step, and steps.


def _irreps(rot: Tensor, lmax: int) -> list[Tensor]:
    group = group_of(3)
    return [x.unflatten(0, rot.shape[:-2]) for x in group.irreps(group.from_matrix(rot.flatten(0, -3)), lmax)]


def _along_best_tree(series: Tensor, samples: Tensor) -> Tensor:
    """Rotations (N, 3, 3) from the modes of `series` (N, N, Σ m²), along a tree of the most probable ones."""
    values = fourier.log_likelihood(series, samples)
    probability, mode = values.softmax(2).max(2)
    tree = nx.maximum_spanning_tree(nx.from_numpy_array(probability.numpy()))
    rotations = torch.eye(3).repeat(len(series), 1, 1)
    for i, j in nx.bfs_edges(tree, 0):
        rotations[j] = rotations[i] @ samples[mode[i, j]]
    return rotations


def coordinate_ascent(series: Tensor, samples: int = _SAMPLES, steps: int = _STEPS) -> Tensor:
    """Rotations (B, N, 3, 3) for `series` (B, N, N, Σ m²), searched as by RelPose (Zhang et al., 2022).

    From a spanning tree, one view after another takes the best of many random rotations, given the others. Here each
    step turns one set of them at random, so that their Wigner matrices are computed once, and all scenes share it.
    """
    group, pool = group_of(3), roma.random_rotmat(samples)
    lmax = group.orders_in(series.shape[3])
    blocks = [x + x.transpose(1, 2).mT for x in group.unflatten_irreps(series, lmax)]
    lifted = flatten(_irreps(pool, lmax))
    rotations = torch.stack([_along_best_tree(x, pool[:4096]) for x in flatten(blocks)])
    for view in torch.randint(series.shape[1], (steps,)).tolist():
        turn = roma.random_rotmat(1)
        parts = zip(_irreps(turn, lmax), _irreps(rotations, lmax), blocks)
        heard = flatten([at.mT @ (others @ x[:, :, view]).sum(1) for at, others, x in parts])
        rotations[:, view] = turn @ pool[(heard @ lifted.T).argmax(1)]
    return rotations


def _by_layer(model: AmbiguousPoses, pairs: Tensor, batch: Batch) -> Tensor:
    return model.synchronize(pairs, batch).rotations


def _by_search(pairs: Tensor, batch: Batch) -> Tensor:
    return coordinate_ascent(to_dense(pairs, batch))


def _figures(model: AmbiguousPoses, join: Callable[[Tensor, Batch], Tensor], batch: Batch) -> tuple[float, ...]:
    """The wrong views in percent, the median error in degrees, and the milliseconds per scene after the network."""
    pairs = model.head(batch)
    began = time.perf_counter()
    rotations = join(pairs, batch)
    took = 1000 * (time.perf_counter() - began) / batch.num_graphs
    median = node_errors(rotations.flatten(0, 1), batch.truth, batch.batch).median().rad2deg()
    return float(wrong_percent(rotations, batch)), float(median), took


@torch.no_grad()
def run(args: Namespace) -> None:
    torch.manual_seed(args.seed)
    found = defaultdict(list)
    for path in args.checkpoint:
        model = AmbiguousPoses.load_from_checkpoint(path, map_location="cpu").eval()
        head, through = model.hparams["head"], model.through
        name = f"{head}, trained {'through the layer' if through else 'pair by pair'}"
        joins = {f"{name}; the layer": partial(_by_layer, model)}
        if head == "distribution" and not through:
            joins[f"{name}; the search"] = partial(_by_search)
        (batches,) = Views(marks=6, batch_size=32, eval_size=256, test_nodes=(10,), seed=args.seed).test_dataloader()
        for row, join in joins.items():
            found[row].append([mean(x) for x in zip(*(_figures(model, join, batch) for batch in batches))])
    rows = []
    for row, seeds in found.items():
        wrong, median, took = zip(*seeds)
        each = ", ".join(f"{x:.1f}" for x in wrong)
        rows.append([row, f"{mean(wrong):.1f}% ({each})", f"{mean(median):.1f}°", f"{mean(took):.0f} ms"])
    table("Nearly symmetric shapes", ["head; then", f"views over {WRONG_DEG}° off", "median error", "per scene"], rows)
