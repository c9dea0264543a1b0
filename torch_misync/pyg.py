"""The bridge from PyG objects to tensors, and `solve` on them. Private, but for `solve`."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from . import functional
from .errors import InputError
from .losses import LossLike
from .solver import Solution

if TYPE_CHECKING:
    from torch_geometric.data import Data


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


def solve(
    data: "Data",
    *,
    loss: LossLike = "auto",
    lmax: int = 8,
    noise_scale: float | Tensor | None = None,
    trusted: Tensor | None = None,
    fixed: tuple[Tensor, Tensor] | None = None,
    initial: Solution | Tensor | None = None,
    backend: str = "auto",
    tolerance: float | None = None,
) -> Solution:
    """Absolute rotations for a PyG `Data` or `Batch` with `edge_index` and `edge_rot` ≈ R_iᵀ R_j.

    The result is differentiable in `edge_rot`, `edge_weight` and `edge_kappa`. Only ratios of the last two matter.
    `node_time` (N) and `edge_translation` (E, d), if `data` has them, help to tell right edges from wrong ones that
    agree with each other. They count only as far as the graph bears them out.

    Args:
        loss: "auto" fits a noise model to each graph. "quadratic" is plain least squares, with no search
            for wrong edges. "cauchy", "geman_mcclure", "huber" or a callable replace the model in the
            final refinement, at a scale set from the noise.
        lmax: The highest order tried on graphs that cheaper evidence leaves unresolved.
        noise_scale: The standard deviation per axis, in radians, of a right edge of typical precision;
            one for all graphs or one each. Estimated if not given.
        trusted: A mask (E) of edges that are never rejected, such as odometry. The default is
            `data.edge_trusted`, if there is one.
        fixed: Node numbers (K) and their known rotations (K, d, d), which then set the gauge.
        initial: An earlier `Solution`, or rotations, to start from. Nodes added since, and rows of NaN, are unknown.
        backend: "torch" avoids the CPU-only sparse factorisation, as tensors on a GPU do.
        tolerance: Stop when no node turns further than this many radians in a step. The default is
            1e-6, or 1e-12 when gradients are needed. Without either, a graph of thousands of edges
            may stop at a few percent of its noise.
    """
    return functional.solve(
        **tensors_of(data),
        node_time=getattr(data, "node_time", None),
        edge_translation=getattr(data, "edge_translation", None),
        loss=loss,
        lmax=lmax,
        noise_scale=noise_scale,
        trusted=getattr(data, "edge_trusted", None) if trusted is None else trusted,
        fixed=fixed,
        initial=initial,
        backend=backend,
        tolerance=tolerance,
    )
