"""Edges that are several hypotheses, or whole distributions."""

import copy
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..errors import InputError
from ..graph import Graph, Listing, name_edge
from ..groups.base import flatten
from ..groups.grid import highest_points
from ..linalg.precision import working_dtype
from ..linalg.segments import arange, where
from .attributes import ATTRIBUTES
from .listing import Measurements, check_amounts, check_graph, check_index, count_graphs, without_unusable
from .tensors import check_shape, check_tensor, group_of_matrices, group_of_series, per_hypothesis

if TYPE_CHECKING:
    from torch_geometric.data import Data


def check_hypotheses(
    edge_index: Tensor, edge_rot: Any, edge_weight: Tensor | None, edge_kappa: Tensor | None, **others: Any
) -> Listing:
    """`check_graph`, where `edge_rot` may also be (E, K, d, d). Hypotheses are listed as parallel edges."""
    if not isinstance(edge_rot, Tensor) or edge_rot.dim() != 4:
        return check_graph(edge_index, edge_rot, edge_weight, edge_kappa, **others)
    index, (edges, count) = check_index(edge_index, others["num_nodes"], others["batch"])[0], edge_rot.shape[:2]
    if edges != index.shape[1] or not count:
        raise InputError(f"edge_rot has shape {tuple(edge_rot.shape)} for {index.shape[1]} edges; give (E, K, d, d)")
    group_of_matrices(edge_rot[:, 0], "each hypothesis of edge_rot")
    weight = None if edge_weight is None else check_shape(edge_weight, "edge_weight", (edges, count), index).flatten()
    kappa = None if edge_kappa is None else per_hypothesis(edge_kappa, "edge_kappa", (edges, count))
    try:
        listing = check_graph(index.repeat_interleave(count, 1), edge_rot.flatten(0, 1), weight, kappa, **others)
    except InputError as error:
        named = re.sub(
            r"edge (\d+)", lambda k: "hypothesis {1} of edge {0}".format(*divmod(int(k[1]), count)), str(error)
        )
        raise InputError(named) from None
    return replace(listing, hypotheses=count)


def has_hypotheses(data: "Data") -> bool:
    return getattr(getattr(data, "edge_rot", None), "ndim", 0) == 4


def per_hypothesis_of(data: Any) -> dict[str, Any]:
    """The arrays of `data` that have a row for each hypothesis, by name."""
    if not has_hypotheses(data):
        return {}
    rows = {name: len(x.axes) for name, x in ATTRIBUTES.items() if name.startswith("edge_")} | {"edge_rot": 2}
    arrays = {name: getattr(data, name, None) for name in rows}
    return {name: x for name, x in arrays.items() if getattr(x, "ndim", 0) == rows[name] + 2}


def chosen_rows(arrays: dict[str, Tensor], choice: Tensor | None) -> dict[str, Tensor]:
    """Of the `arrays` per hypothesis, each edge's row: that in `choice` (E), and the heaviest where that has none."""
    rot = arrays["edge_rot"]
    best = arrays.get("edge_weight", torch.ones_like(rot[..., 0, 0])).double().argmax(1)
    if choice is not None and choice.shape == best.shape:
        best = torch.where(choice.to(best.device) < 0, best, choice.to(best.device))
    return {name: x[arange(len(best), best), best] for name, x in arrays.items()}


def with_chosen(data: "Data", choice: Tensor | None) -> "Data":
    """`data` with the `chosen_rows` in place of its hypotheses, if it has any."""
    if not has_hypotheses(data):
        return data
    data = copy.copy(data)
    for name, rows in chosen_rows(per_hypothesis_of(data), choice).items():
        setattr(data, name, rows)
    return data


def check_distributions(problem: Measurements, lmax: int, dtype: torch.dtype | None = None) -> Listing:
    """The edges of `problem.edge_fourier`, up to the order `lmax`. Those whose coefficients are all 0 are removed."""
    index, batch = check_index(problem.edge_index, problem.num_nodes, problem.batch)
    given = problem.edge_fourier
    check_tensor(given, "edge_fourier", index)
    assert given is not None
    group, orders = group_of_series(given)
    if given.shape[:-1] != index.shape[1:]:
        raise InputError(f"edge_fourier has shape {tuple(given.shape)} for {index.shape[1]} edges; give one row each")
    series, orders = given.to(dtype or working_dtype(given.dtype, given.device)), min(orders, lmax)
    weight = series.new_ones(len(series))
    if problem.edge_weight is not None:
        weight = check_amounts(problem.edge_weight, "edge_weight", index, series)
    broken = ~series.isfinite().all(1)
    for k in where(broken & (weight > 0))[:1].tolist():
        raise InputError(f"edge_fourier of {name_edge(index, k)} contains NaN or infinity; give it the weight 0")
    series = series.masked_fill(broken[:, None], 0)[:, : group.width(orders)]
    series = flatten([group.effective(block) for block in group.unflatten_irreps(series, orders)])
    silent = series.detach().abs().amax(1) < torch.finfo(series.dtype).tiny ** 0.4
    mode = highest_points(group, series.detach(), orders, 1)[1][:, 0].T
    mode = torch.where(silent, group.identity(1, mode), mode)
    graph = Graph(group, index, mode, weight * ~silent, None, batch, count_graphs(batch, problem.num_graphs), series.T)
    return Listing(*without_unusable(graph, arange(len(series), index)), index, mode, weight, silent)
