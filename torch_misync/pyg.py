"""`solve` on PyG objects."""

from typing import TYPE_CHECKING

from torch import Tensor

from . import functional
from .inputs import attributes_of, tensors_of
from .inputs.attributes import KEYWORDS, SOLVER
from .inputs.windows import windows_of
from .losses import LossLike
from .solver import Solution

if TYPE_CHECKING:
    from torch_geometric.data import Data


def solve(
    data: "Data",
    *,
    loss: LossLike = "auto",
    effort: str = "auto",
    lmax: int = 8,
    noise_scale: float | Tensor | None = None,
    trusted: Tensor | None = None,
    fixed: tuple[Tensor, Tensor] | None = None,
    initial: Solution | Tensor | None = None,
    backend: str = "auto",
    tolerance: float | None = None,
) -> Solution:
    """Absolute rotations for a PyG `Data` or `Batch` with `edge_index` and `edge_rot` ≈ R_iᵀ R_j.

    The result is differentiable in `edge_rot`, `edge_weight` and `edge_kappa`, of which only ratios matter, and in
    the values below. `data` may also have the following. Each counts only as far as the graph bears it out, and is
    NaN where unknown.

    - `node_time` (N): the order of capture.
    - `edge_translation` (E, d): the position of j in the frame of i. If these are metric, the edges whose
      translation is wrong are rejected, and the solution has `positions`.
    - `edge_direction` (E, d): towards j in the frame of i, of any length. These give `positions` up to scale.
    - The windows of `from_windows`, which give `positions` and `window_transform`.
    - `node_gravity` (N, 3): down, in the node's frame. The answer is then upright, with down at −z.
    - `node_prior` (N, d, d), `node_prior_kappa` (N): measured absolute rotations, which set the gauge.

    These are taken as stated:

    - `node_symmetry` (N, G, d, d), `node_axis` (N, 3): rotations that generate a node's finite symmetry, and its axis
      of revolution, in its own frame. An edge then fits if any of its symmetric copies does.
    - `node_frame` (N), `node_mount` (N, d, d): the nodes of one frame turn together, R_i = R_frame · mount_i.
    - `edge_information` (E, 3, 3), or (E, 1, 1) in the plane: of the rotation vector of Z⁻¹ R_iᵀ R_j.

    Args:
        data: The graph, with N nodes and E edges, or a batch of G graphs.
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
        fixed: Node numbers (K) and their known rotations (K, d, d), which then set the gauge; or their poses
            (K, d + 1, d + 1), of which two or more also set the scale.
        initial: An earlier `Solution`, or rotations, to start from. Nodes added since, and rows of NaN, are unknown.
        backend: "torch" avoids the CPU-only sparse factorisation and compiled loops, as tensors on a GPU do.
        tolerance: Stop when no node turns further than this many radians in a step. The default is
            1e-6, or 1e-12 when gradients are needed. Without either, a graph of thousands of edges
            may stop at a few percent of its noise.

    Returns:
        `rotations` (N, d, d), `poses` (N, d + 1, d + 1), `edge_inlier` (E), the flags, and more.

    Examples:
        >>> import networkx as nx, torch
        >>> from torch_misync.datasets import synthetic
        >>> data = synthetic(nx.complete_graph(12), generator=torch.Generator().manual_seed(0), outliers=0.2)
        >>> from torch_misync import solve
        >>> solution = solve(data)
        >>> bool(solution.converged), torch.equal(solution.edge_inlier, ~data.edge_outlier)
        (True, True)
    """
    tensors, plain = tensors_of(data), isinstance(loss, str) and loss.lower() == "quadratic"
    names = [name for name, x in KEYWORDS.items() if SOLVER in x.readers and not (plain and x.unasked)]
    return functional.solve(
        **tensors | attributes_of(data, [name for name in names if name != "edge_trusted" or trusted is None]),
        loss=loss,
        effort=effort,
        lmax=lmax,
        noise_scale=noise_scale,
        trusted=trusted,
        fixed=fixed,
        initial=initial,
        backend=backend,
        tolerance=tolerance,
        windows=windows_of(data),
    )
