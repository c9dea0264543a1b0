"""The bridge from PyG objects to tensors, and `solve` on them. Private, but for `solve`."""

import warnings
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from . import functional
from .errors import InputError
from .solver import Solution

if TYPE_CHECKING:
    from torch_geometric.data import Data

NODE_KNOWLEDGE = ("node_gravity", "node_prior", "node_prior_kappa", "node_frame", "node_mount")


class PlainData(SimpleNamespace):
    """Attributes that `solve` and `analysis` take in place of a `Data`, for the command, which is to start fast."""

    num_nodes: int = 0

    def __contains__(self, name: str) -> bool:
        return name in vars(self)


def tensors_of(data: "Data") -> dict[str, Any]:
    """The keyword arguments of `checks.check_graph`, and of the functions in `functional`."""
    if not hasattr(type(data), "num_nodes") or hasattr(data, "edge_types"):
        raise InputError(
            f"expected a PyG Data or Batch, not a {type(data).__name__}; for tensors see torch_misync.functional"
        )
    problem = {name: getattr(data, name, None) for name in ("edge_index", "edge_rot", "edge_weight", "edge_kappa")}
    for name in ("edge_index", "edge_rot"):
        if not isinstance(problem[name], Tensor):
            raise InputError(f"data.{name} is missing or not a tensor; set it to one")
    batch = getattr(data, "batch", None)
    num_nodes = data.num_nodes if batch is None else len(batch)
    num_nodes = int(num_nodes) if isinstance(num_nodes, Tensor) else num_nodes
    return {**problem, "num_nodes": num_nodes, "batch": batch, "num_graphs": getattr(data, "num_graphs", None)}


def node_knowledge(data: "Data") -> dict[str, Any]:
    """Priors, gravity and rigs, as keyword arguments of `functional.solve`."""
    return {name: getattr(data, name, None) for name in NODE_KNOWLEDGE}


def _padded(values: Tensor, length: int) -> Tensor:
    """With rows of NaN, for unknown, up to `length`."""
    missing = values.new_full((length - len(values), *values.shape[1:]), torch.nan, dtype=torch.float64)
    return torch.cat([values.double(), missing])


def node_time_of(data: "Data") -> Tensor | None:
    """Nodes that were added to a graph after it was read have no time."""
    time = getattr(data, "node_time", None)
    if "node_id" in data and isinstance(time, Tensor) and time.dim() == 1 and len(time) < data.num_nodes:
        return _padded(time, data.num_nodes)
    return time


def edge_translation_of(data: "Data") -> Tensor | None:
    """Edges that were added at the end have none. A `Data` is solved even if its translations are unusable."""
    translation, shape = getattr(data, "edge_translation", None), data.edge_rot.shape[:2]
    if translation is None:
        return None
    if isinstance(translation, Tensor) and translation.device == data.edge_rot.device:
        fits = translation.dim() == 2 and translation.shape[1:] == shape[1:] and len(translation) <= shape[0]
        if fits and not translation.isinf().any():
            return _padded(translation, shape[0])
    warnings.warn(
        f"torch_misync: data.edge_translation is ignored; to be used it must be a tensor of shape {tuple(shape)} on "
        "the device of edge_rot, with NaN and not infinity where it is unknown",
        stacklevel=3,
    )
    return None


def solve(data: "Data", **options: Any) -> Solution:
    """Absolute rotations for a PyG `Data` or `Batch` with `edge_index` and `edge_rot` ≈ R_iᵀ R_j.

    The result is differentiable in `edge_rot`, `edge_weight` and `edge_kappa`, of which only ratios matter, and in
    the values below. `data` may also have the following. Each counts only as far as the graph bears it out, and is
    NaN where unknown.

    - `node_time` (N): the order of capture.
    - `edge_translation` (E, d): the position of j in the frame of i. If these are metric, the edges whose
      translation is wrong are rejected, and the solution has `positions`.
    - `node_gravity` (N, 3): down, in the node's frame. The answer is then upright, with down at −z.
    - `node_prior` (N, d, d), `node_prior_kappa` (N): measured absolute rotations, which set the gauge.

    Two more are taken as stated:

    - `node_frame` (N), `node_mount` (N, d, d): the nodes of one frame turn together, R_i = R_frame · mount_i.
    - `edge_information` (E, 3, 3), or (E, 1, 1) in the plane: of the rotation vector of Z⁻¹ R_iᵀ R_j.

    Keyword Args:
        loss: "auto", the default, fits a noise model to each graph. "quadratic" is plain least squares, with no
            search for wrong edges. "cauchy", "geman_mcclure", "huber" or a callable replace the model in the
            final refinement, at a scale set from the noise.
        effort: "auto", the default, tries a further start only where the last one helped, or while nothing fits
            and there is hope. "thorough" tries the orders 1, 4 and `lmax` on any doubtful graph. "fast" cuts the
            search short.
        lmax: The highest order tried on graphs that cheaper evidence leaves open; 8 by default.
        noise_scale: The standard deviation per axis, in radians, of a right edge of typical precision;
            one for all graphs or one each. Estimated if not given. If it is given, edges that exceed it are never
            readmitted as uneven noise.
        trusted: A mask (E) of edges that are never rejected, such as odometry. The default is
            `data.edge_trusted`, if there is one.
        fixed: Node numbers (K) and their known rotations (K, d, d), which then set the gauge.
        initial: An earlier `Solution`, or rotations, to start from. Nodes added since, and rows of NaN, are unknown.
        backend: "torch" avoids the CPU-only sparse factorisation and compiled loops, as tensors on a GPU do.
        tolerance: Stop when no node turns further than this many radians in a step. The default is
            1e-6, or 1e-12 when gradients are needed. Without either, a graph of thousands of edges
            may stop at a few percent of its noise.
    """
    problem, robust = tensors_of(data), options.get("loss") != "quadratic"
    if options.get("trusted") is None:
        options["trusted"] = getattr(data, "edge_trusted", None)
    return functional.solve(
        **problem,
        node_time=node_time_of(data) if robust else None,
        edge_translation=edge_translation_of(data) if robust else None,
        edge_information=getattr(data, "edge_information", None),
        **node_knowledge(data),
        **options,
    )
