"""Pictures. Each function returns a matplotlib `Figure`; matplotlib is the extra `plot`."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch_geometric.data import Data

from .errors import InputError, import_extra
from .groups import Group
from .inputs.ambiguous import with_chosen
from .inputs.tensors import check_rotations
from .losses import LossLike, fourier_weights, resolve_loss
from .nn import MultiIrrepSync
from .solver import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_consensus", "plot_graph", "plot_loss", "plot_residuals"]

_KEPT, _REJECTED, _MISPLACED, _DOUBTFUL = "#4477aa", "#cc3311", "#009955", "#ee9900"


def _figure(width: float, height: float) -> "Figure":
    return import_extra("matplotlib.figure", "plot").Figure(figsize=(width, height), layout="constrained")


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _layout(nodes: int, edges: np.ndarray) -> np.ndarray:
    if nodes > 2000:  # A force layout would take minutes.
        angle = np.linspace(0, 2 * math.pi, nodes, endpoint=False)
        return np.stack([np.cos(angle), np.sin(angle)], 1)
    graph = nx.empty_graph(nodes)
    graph.add_edges_from(edges.tolist())
    return np.array(list(nx.spring_layout(graph, seed=0).values()))


def _places(solution: Solution, edges: np.ndarray, positions: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
    """(N, 2), and the projection (d, 2) that gave them. A node without a position is drawn at the centre."""
    if positions is None or positions.isnan().all():
        return _layout(len(solution.rotations), edges[solution.edge_inlier.cpu().numpy()]), np.empty((0, 2))
    place = _numpy(positions)
    place = np.where(np.isnan(place), np.nanmean(place, 0), place)
    spread = np.linalg.svd(place - place.mean(0), full_matrices=len(place) < 3)[2]
    projection = spread[:2].T if place.shape[1] > 2 else np.eye(2)  # Look along the axis of least spread.
    return place @ projection, projection


def _draw_cameras(axes: "Axes", solution: Solution, place: np.ndarray, projection: np.ndarray) -> None:
    """An arrow along each optical axis, which is z."""
    ahead = 0.12 * np.linalg.norm(place.std(0)) * _numpy(solution.rotations[:, :, 2]) @ projection
    axes.quiver(*place.T, *ahead.T, angles="xy", scale_units="xy", scale=1, width=0.002, color="#777777", zorder=2)
    axes.update_datalim(place + ahead)


def _edge_classes(solution: Solution) -> list[tuple[np.ndarray, str, str, str]]:
    """The mask, colour, line style and name of each."""
    kept = solution.edge_inlier.cpu().numpy()
    if solution.edge_misplaced is None or solution.edge_translation_residual is None:
        return [(kept, _KEPT, "-", "kept edges"), (~kept, _REJECTED, "--", "rejected edges")]
    misplaced, name = solution.edge_misplaced.cpu().numpy(), "rejected for their translation"
    if np.isfinite(_numpy(solution.edge_translation_residual)[misplaced]).any():
        name += f" (median miss {np.nanmedian(_numpy(solution.edge_translation_residual)[misplaced]):.3g})"
    turned = ~kept & ~misplaced
    return [
        (kept, _KEPT, "-", "kept edges"),
        (turned, _REJECTED, "--", "rejected for their rotation"),
        (misplaced, _MISPLACED, "-.", name),
    ]


def plot_graph(data: Data, solution: Solution, positions: Tensor | None = None) -> "Figure":
    """The graph with its doubtful nodes marked, and its rejected edges coloured by why they were rejected.

    Views that windows or directions place are drawn as cameras.

    Args:
        data: One graph.
        solution: What `solve` gave for it.
        positions: (N, 2) or (N, 3). By default they are the solution's, or else laid out.

    Returns:
        A Matplotlib figure.
    """
    figure = _figure(6.5, 6)
    lines, axes = import_extra("matplotlib.collections", "plot").LineCollection, figure.add_subplot()
    edges = data.edge_index.T.cpu().numpy()
    place, projection = _places(solution, edges, solution.positions if positions is None else positions)
    if len(projection) == 3 and ("pose_matrix" in data or "edge_direction" in data):
        _draw_cameras(axes, solution, place, projection)
    if solution.window_inlier is not None:
        axes.set_title(f"{len(solution.window_inlier):,} windows, {int((~solution.window_inlier).sum()):,} rejected")
    for mask, colour, style, name in _edge_classes(solution) if len(edges) or solution.window_inlier is None else ():
        alpha = float(np.clip(30 / math.sqrt(mask.sum() + 1), 0.05, 0.8))
        axes.add_collection(lines(place[edges[mask]], colors=colour, linewidths=0.7, linestyles=style, alpha=alpha))
        axes.plot([], [], style, color=colour, label=f"{mask.sum():,} {name}")
    doubtful, size = solution.node_doubtful.cpu().numpy(), float(np.clip(1500 / len(place), 0.5, 16))
    axes.scatter(place[~doubtful, 0], place[~doubtful, 1], s=size, color="#222222", linewidths=0, zorder=3)
    if doubtful.any():
        label = f"{doubtful.sum():,} doubtful nodes"
        axes.scatter(
            place[doubtful, 0], place[doubtful, 1], s=3 * size + 6, color=_DOUBTFUL, linewidths=0, zorder=4, label=label
        )
    axes.set_aspect("equal")
    axes.set_axis_off()
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=3 if solution.edge_misplaced is None else 2, frameon=False)
    return figure


def plot_residuals(solution: Solution) -> "Figure":
    """A histogram of the angles between the measured and the solved edges.

    Args:
        solution: What `solve` gave.

    Returns:
        A Matplotlib figure.
    """
    figure = _figure(6.5, 3.8)
    axes, kept = figure.add_subplot(), solution.edge_inlier.cpu().numpy()
    degrees = np.degrees(_numpy(solution.edge_residual))
    low = float(np.clip(np.quantile(degrees, 0.01) / 2, 1e-4, 1)) if len(degrees) else 1
    degrees, bins = degrees.clip(low, 180), np.geomspace(low, 180, 60)
    labels = [f"{kept.sum():,} kept", f"{(~kept).sum():,} rejected"]
    axes.hist([degrees[kept], degrees[~kept]], bins.tolist(), stacked=True, color=[_KEPT, _REJECTED], label=labels)
    axes.set(xscale="log", xlabel="residual (degrees)", ylabel="edges")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(frameon=False)
    return figure


def plot_loss(loss: LossLike = "cauchy", lmax: int = 8, *, scale: float | None = None, dim: int = 3) -> "Figure":
    """A loss over the residual's angle, beside its Fourier weights.

    The arguments are those of `losses.fourier_weights`.

    Returns:
        A Matplotlib figure.
    """
    weights, resolved = _numpy(fourier_weights(loss, lmax, scale=scale, dim=dim)), resolve_loss(loss)
    scale, angle = scale or resolved.unit, torch.linspace(0, math.pi, 300, dtype=torch.float64, device="cpu")
    figure = _figure(8, 3.4)
    left, right = figure.subplots(1, 2)
    left.plot(_numpy(angle.rad2deg()), _numpy(resolved(math.sqrt(8) * (angle / 2).sin(), scale)), color=_KEPT)
    left.set(xlabel="residual (degrees)", ylabel="loss", xticks=range(0, 181, 45))
    left.set_title(f"{getattr(loss, '__name__', loss)}, λ = {scale:g}")
    right.bar(range(1, lmax + 1), np.where(weights > 1e-11 * weights.max(), weights, 0), color=_KEPT)
    right.set(xlabel="order ℓ", ylabel="weight", yscale="log", title=f"Fourier weights on SO({dim})")
    right.xaxis.get_major_locator().set_params(integer=True)
    return figure


@torch.no_grad()
def plot_consensus(data: Data, edge: int | None = None, layer: MultiIrrepSync | None = None) -> "Figure":
    """One edge's consensus density: the normalised square of its series' positive part.

    For SO(2) it is a curve. For SO(3) it is a Mollweide map of where the rotation takes the x axis, with
    the turn about that axis integrated out.

    Args:
        data: One graph.
        edge: Its place in `edge_index`. By default it is the one that the layer changes most.
        layer: By default `MultiIrrepSync()`.

    Returns:
        A Matplotlib figure.
    """
    consensus = (MultiIrrepSync() if layer is None else layer).consensus(data)
    if "edge_fourier" in data:
        raise InputError("plot_consensus marks a measured rotation, and edge_fourier has none; plot `log_prob` instead")
    count, data = len(consensus.edge_rot), with_chosen(data, consensus.edge_choice)
    if edge is None and count:
        edge = int(((consensus.edge_rot - data.edge_rot).square().sum((1, 2)) * consensus.edge_confidence).argmax())
    if edge is None or not 0 <= edge < count:
        raise InputError(f"there is no edge {edge}; the graph has edges 0 to {count - 1}")
    marks = torch.stack([data.edge_rot[edge], consensus.edge_rot[edge]]).cpu().double()
    group, _ = check_rotations(marks, "edge_rot")

    def density(spinor: Tensor) -> np.ndarray:
        return _numpy(consensus.series_at(edge, spinor).clamp(min=0).square())

    figure = _figure(7, 4.2)
    spots = (_draw_curve if group.dof == 1 else _draw_map)(figure, group, density, _numpy(marks))
    axes = figure.axes[0]
    for spot, marker, colour, name in zip(spots, "Xo", (_REJECTED, _DOUBTFUL), ("measured", "denoised")):
        axes.plot(*spot, marker, color=colour, markeredgecolor="white", markersize=9, label=name, clip_on=False)
    i, j = (getattr(data, "node_id", torch.arange(data.num_nodes)).cpu().tolist()[n] for n in data.edge_index[:, edge])
    axes.set_title(f"consensus on edge {i} → {j}, confidence {float(consensus.edge_confidence[edge]):.2f}", pad=12)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _draw_curve(
    figure: "Figure", group: Group, density: Callable[[Tensor], np.ndarray], marks: np.ndarray
) -> np.ndarray:
    degrees = np.linspace(-180, 180, 721)
    values = density(group.exp(torch.from_numpy(np.radians(degrees))[None]))
    values /= max(np.trapezoid(values, degrees), 1e-300)
    axes = figure.add_subplot(xlabel="angle (degrees)", ylabel="density per degree", xticks=range(-180, 181, 45))
    axes.plot(degrees, values, color=_KEPT)
    at = np.degrees(np.arctan2(marks[:, 1, 0], marks[:, 0, 0]))
    return np.stack([at, np.interp(at, degrees, values)], 1)


def _draw_map(figure: "Figure", group: Group, density: Callable[[Tensor], np.ndarray], marks: np.ndarray) -> np.ndarray:
    east, north = np.linspace(-math.pi, math.pi, 121), np.linspace(-math.pi / 2, math.pi / 2, 61)
    spin = np.linspace(0, 2 * math.pi, 32, endpoint=False)
    angles = np.stack(np.meshgrid(east, -north, spin), -1).reshape(-1, 3)
    spinor = torch.from_numpy(Rotation.from_euler("ZYX", angles).as_quat()).roll(1, 1).T.contiguous()
    values = density(spinor).reshape(len(north), len(east), -1).mean(2)
    values /= max(np.trapezoid(np.trapezoid(values, east) * np.cos(north), north), 1e-300)
    axes = figure.add_subplot(projection="mollweide")
    axes.tick_params(labelbottom=False)
    mesh = axes.pcolormesh(east, north, values, cmap="Blues", shading="gouraud", rasterized=True)
    axes.grid(alpha=0.3)
    figure.colorbar(mesh, shrink=0.6, label="density of the x axis, per steradian")
    return np.stack([np.arctan2(marks[:, 1, 0], marks[:, 0, 0]), np.arcsin(marks[:, 2, 0].clip(-1, 1))], 1)
