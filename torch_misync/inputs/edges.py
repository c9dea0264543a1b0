"""Checks on what is known of the edges beside their rotations. They give one value for each measurement."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..errors import InputError, check_positive
from ..graph import Listing, name_edge
from ..linalg.direct import least_eigenvalues
from ..linalg.segments import fill_with_median, segment_any, segment_max, segment_sum, take, where
from ..model import Problem
from ..model.problem import LEAST_SHARE
from .attributes import ATTRIBUTES, Given, check_attribute

_INFORMATION_ROUNDING = 0.02  # Of the largest entry.


def _check_noise_scale(listing: Listing, noise_scale: float | Tensor) -> Tensor:
    """(G), in radians, from one `noise_scale` for all graphs or one each."""
    graph = listing.graph
    if not isinstance(noise_scale, Tensor):
        check_positive("noise_scale", noise_scale)
    scale = torch.as_tensor(noise_scale, dtype=graph.rot.dtype, device=graph.rot.device).detach().reshape(-1)
    if len(scale) not in (1, graph.num_graphs) or not ((scale > 0) & (scale < 1)).all():
        raise InputError(
            f"noise_scale must be one angle, or one per graph, in radians between 0 and 1, not {noise_scale}"
        )
    return scale.expand(graph.num_graphs).contiguous()


def _check_trusted(listing: Listing, trusted: Tensor) -> Tensor:
    """(E): the measurements with a listing in the mask `trusted`."""
    if not listing.graph.num_edges:
        return trusted[:0]
    return segment_any(trusted & (listing.source >= 0), listing.source.clamp(min=0), listing.graph.num_edges)


def _rivals(listing: Listing, trusted: Tensor | None) -> Tensor | None:
    """(E): for each measurement, the user's edge that it is a hypothesis of. None unless some edge has several."""
    if not listing.hypotheses:
        return None
    used = listing.source >= 0
    several = (used.view(-1, listing.hypotheses).sum(1) > 1).repeat_interleave(listing.hypotheses)
    for k in where(trusted & several & used)[:1].tolist() if trusted is not None else ():
        raise InputError(f"edge {k // listing.hypotheses} is trusted, but has several hypotheses; keep one of them")
    rows = where(used & several)
    label = segment_max(rows // listing.hypotheses, listing.source[rows], listing.graph.num_edges, empty=-1)
    return label if len(rows) else None


def _check_time(listing: Listing, time: Tensor) -> Tensor:
    """(E, 2): the places of each edge's ends in their graph's order of capture, from 0; NaN where unknown."""
    graph = listing.graph
    unknown, moments = time.isnan(), time.detach().nan_to_num(torch.inf).unique(return_inverse=True)[1]
    rank = (graph.batch * graph.num_nodes + moments).unique(return_inverse=True)[1]
    rank = rank + take(segment_max(-rank, graph.batch, graph.num_graphs), graph.batch)
    return rank.to(graph.rot.dtype).masked_fill(unknown, torch.nan)[graph.index.T]


def _mean_over_listings(listing: Listing, used: Tensor, name: str, values: Tensor) -> Tensor:
    """(E, ...): for each measurement, the weighted mean of the `values` of its listings among the `used`; else NaN.

    The `values` are of the attribute `name`, with a row for each used listing.
    """
    graph, edges, reverse = listing.graph, listing.source[used], ATTRIBUTES[name].reverse
    if len(against := where(listing.index[0, used] != graph.index[0, edges])) and reverse is not None:
        rot = graph.group.to_matrix(take(listing.rot, used[against]))
        values = values.index_copy(0, against, reverse(values[against], rot))
    weight = take(listing.weight, used)
    total = segment_sum(weight, edges, graph.num_edges)
    mean = segment_sum(values.movedim(0, -1) * (weight / take(total, edges)), edges, graph.num_edges)
    return mean.masked_fill(total == 0, torch.nan).movedim(-1, 0).contiguous()


def _known_listings(listing: Listing, values: Tensor, name: str) -> Tensor:
    """The positions of the listed edges that count and whose `values` hold no NaN."""
    used = where(listing.source >= 0)
    for k in used[values[used].isinf().flatten(1).any(1)][:1].tolist():
        raise InputError(f"{name} of {name_edge(listing.index, k)} is infinite; use NaN where it is unknown")
    return used[~values[used].isnan().flatten(1).any(1)]


def _check_translation(listing: Listing, translation: Tensor) -> Tensor:
    """(E, d): each measurement's translation, or NaN."""
    translation = translation.to(listing.rot)
    used = _known_listings(listing, translation, "edge_translation")
    return _mean_over_listings(listing, used, "edge_translation", translation[used])


def _check_direction(listing: Listing, direction: Tensor) -> Tensor:
    """(E, d): each measurement's unit vector, or NaN. A vector of no length is no direction."""
    direction = direction.to(listing.rot)
    used = _known_listings(listing, direction, "edge_direction")
    given = direction[used := used[direction[used].any(1)]]
    given = given / given.detach().abs().amax(1, keepdim=True)
    mean = _mean_over_listings(listing, used, "edge_direction", normalize(given, dim=1))
    return normalize(mean.nan_to_num(0), dim=1).masked_fill(~(mean.norm(dim=1, keepdim=True) > 0), torch.nan)


def _check_semidefinite(listing: Listing, used: Tensor, matrix: Tensor) -> None:
    """`matrix` holds the information of the `used` listings. Rounding as in half precision passes."""
    size = matrix.abs().amax((1, 2))
    for k in used[(matrix - matrix.mT).abs().amax((1, 2)) > _INFORMATION_ROUNDING * size][:1].tolist():
        raise InputError(f"edge_information of {name_edge(listing.index, k)} is not symmetric; fill both triangles")
    for k in used[least_eigenvalues(matrix) < -_INFORMATION_ROUNDING * size][:1].tolist():
        raise InputError(
            f"edge_information of {name_edge(listing.index, k)} has a negative eigenvalue; "
            "give the inverse of a covariance, or NaN where it is unknown"
        )


def _definite(matrix: Tensor) -> Tensor:
    """Symmetric matrices (K, m, m), raised so that no axis has under `LEAST_INFORMATION` of their trace."""
    matrix = (matrix + matrix.mT) / 2
    least = least_eigenvalues(matrix)
    lacking = (LEAST_SHARE * matrix.diagonal(0, 1, 2).sum(1) - least).clamp(min=0)
    return matrix + torch.diag_embed(lacking[:, None].expand(-1, matrix.shape[1]))


def _check_information(listing: Listing, information: Tensor) -> tuple[Tensor, Tensor]:
    """Each measurement's κ (E), from its mean variance per axis, and its information over 2κ (E, dof, dof).

    A matrix of NaN or of zeros is unknown. That edge is the same on every axis, with its `edge_kappa` if there
    is one, or else the median κ.
    """
    graph, dof = listing.graph, listing.graph.group.dof
    information = information.to(listing.rot)
    used = _known_listings(listing, information, "edge_information")
    used = used[information[used].flatten(1).any(1)]
    _check_semidefinite(listing, used, information[used].detach())
    matrix = _mean_over_listings(listing, used, "edge_information", _definite(information[used]))

    unknown, eye = matrix[:, 0, 0].isnan(), torch.eye(dof, dtype=matrix.dtype, device=matrix.device)
    matrix = torch.where(unknown[:, None, None], eye, matrix)
    kappa = dof / 2 / torch.linalg.inv(matrix).diagonal(0, 1, 2).sum(1)
    stated = torch.where(unknown, torch.nan if graph.kappa is None else graph.kappa, kappa)
    return fill_with_median(stated, graph.edge_batch, graph.num_graphs), matrix / (2 * kappa[:, None, None])


def _unless_empty(listing: Listing, given: Given, name: str) -> Tensor | None:
    values = check_attribute(listing, given, name)
    return None if values is None or ATTRIBUTES[name].says_nothing(values) else values


def check_problem(
    listing: Listing,
    given: Given,
    backend: str = "auto",
    noise_scale: float | Tensor | None = None,
    window_place: Tensor | None = None,
) -> Problem:
    """The `Problem` on the measurements of `listing`, with those of the `given` attributes that concern the edges.

    `window_place` is that of `Stars`.
    """
    names = "edge_trusted", "node_time", "edge_translation", "edge_direction", "edge_information"
    trusted, time, translation, direction, information = (_unless_empty(listing, given, name) for name in names)
    graph, anisotropy = listing.graph, None
    if information is not None:
        kappa, anisotropy = _check_information(listing, information)
        graph = replace(graph, kappa=kappa)
    return Problem(
        graph,
        backend,
        trusted=None if trusted is None else _check_trusted(listing, trusted),
        sigma=None if noise_scale is None else _check_noise_scale(listing, noise_scale),
        capture=None if time is None else _check_time(listing, time),
        translation=None if translation is None else _check_translation(listing, translation),
        direction=None if direction is None else _check_direction(listing, direction),
        window_place=None if window_place is None else window_place.to(listing.rot)[listing.first_rows()],
        anisotropy=anisotropy,
        rivals=_rivals(listing, trusted),
    )
