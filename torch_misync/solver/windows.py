"""From the solution on a graph with a node for each window, to one on the user's views and windows."""

from dataclasses import replace

import torch
from torch import Tensor

from ..graph import Listing
from ..groups.poses import as_poses
from ..linalg.segments import arange, segment_any, segment_sum, take
from .flags.rivals import without_rivals
from .positions.locate import Located
from .solution import Solution, tensors_in

_FAILED_SHARE = 1 / 3  # Of a window's poses that others check. Half of a false loop still agrees with itself.


def window_transforms(rotations: Tensor, located: Located, views: int) -> Tensor:
    """(W, d + 1, d + 1): the similarities to the world from the windows, which are the nodes after the `views`."""
    return as_poses(rotations * located.unit[:, None, None], located.positions)[views:]


def _window_verdicts(listing: Listing, solution: Solution, views: int, edges: int) -> tuple[Tensor, Tensor]:
    """(W): whether each window is accepted; and (N) the doubtful views."""
    used, count = listing.source >= 0, listing.graph.num_nodes
    degree = segment_sum(used.repeat(2).long(), listing.index.flatten(), count)
    (window, view), used, kept = listing.index[:, edges:], used[edges:], solution.edge_inlier[edges:]
    alone = used & (take(degree, view) == 1)
    checked, failed = segment_sum(torch.stack([used & ~alone, used & ~alone & ~kept]).long(), window, count)
    accepted = (degree > 0) & (failed <= _FAILED_SHARE * checked)
    # A view that one window has alone is as sure as that window. Another needs a pose that fits, and a second opinion.
    sure = take(accepted & ~solution.node_doubtful, window)
    doubtful = solution.node_doubtful | ~segment_any(solution.edge_inlier.repeat(2), listing.index.flatten(), count)
    return accepted[views:], doubtful.index_put((view[alone],), ~sure[alone])[:views]


def on_views(listing: Listing, solution: Solution, located: Located, views: int, edges: int) -> Solution:
    """`solution` with rows for the first `views` nodes and `edges` alone, and with the fields on windows."""
    graph, (accepted, doubtful) = listing.graph, _window_verdicts(listing, solution, views, edges)
    solution = without_rivals(solution, arange(graph.num_nodes, graph.batch) >= views)
    fields = {}
    for name, values in tensors_in(solution).items():
        if name.startswith("edge_"):
            fields[name] = values[:edges]
        elif name.startswith("node_") or name.endswith("_precision") or name in ("rotations", "component", "positions"):
            fields[name] = values[:views]
    if solution.rival_edges is not None:
        fields["rival_edges"] = solution.rival_edges.masked_fill(solution.rival_edges >= edges, -1)
    transforms = window_transforms(solution.rotations, located, views)
    return replace(
        solution,
        **fields | {"node_doubtful": doubtful},
        ambiguous=solution.ambiguous & segment_any(doubtful, graph.batch[:views], graph.num_graphs),
        pose_inlier=solution.edge_inlier[edges:],
        window_inlier=accepted,
        window_transform=transforms.masked_fill(~located.determined[views:, None, None], torch.nan),
    )
