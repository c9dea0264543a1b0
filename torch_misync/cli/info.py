"""`misync info`."""

import math
from argparse import Namespace
from typing import Any

import numpy as np
import torch

from ..analysis.network import listing_of
from ..graph import relative
from ..inputs import NODE_ATTRIBUTES, attributes_of, check_knowledge
from ..inputs.ambiguous import with_chosen
from ..linalg.topology import bridges
from ..model import Problem, merge, tied_components
from . import shared
from .console import report


def run(args: Namespace) -> int:
    document, data = shared.read(args, plain=True)
    if document.windows is not None:
        sizes = {"nodes": data.num_nodes, "edges": len(document.rot), "windows": int(document.windows.window.max()) + 1}
        figures: dict[str, Any] = {"format": document.format, **sizes, "poses": len(document.windows.views)}
        report(figures | shared.trust(args, data, None, torch.empty(0))[0], args.json)
        return 0
    data = with_chosen(data, None)  # Hypotheses of one edge are no redundancy.
    listing = listing_of(data)
    graph, knowledge = listing.graph, check_knowledge(listing, attributes_of(data, NODE_ATTRIBUTES))
    degree = torch.bincount(graph.index.reshape(-1), minlength=graph.num_nodes)
    stated = graph.kappa is not None and "colmap" not in document.format  # Match counts are only relative.
    figures = {
        "format": document.format,
        "group": f"SO({graph.group.dim})",
        "nodes": graph.num_nodes,
        "edges": len(document.rot),
        "measurements": graph.num_edges,
        "components": int(tied_components(merge(Problem(graph), knowledge)).max()) + 1,
        "isolated_nodes": int((degree == 0).sum()),
        "bridges": int(bridges(graph.index, graph.num_nodes).sum()),
        "median_degree": int(degree.median()),
        "max_degree": int(degree.max()),
        "stated_noise_deg": math.degrees((2 * graph.kappa.median()) ** -0.5)
        if stated and graph.kappa is not None
        else None,
        "translations": document.translation is not None,
    }
    if args.noise_deg is not None:
        kappa = getattr(data, "edge_kappa", torch.ones_like(data.edge_rot[:, 0, 0])).clone()
        used = kappa > 0
        kappa[used] = relative(kappa[used], used.new_zeros(int(used.sum()), dtype=torch.long), 1)
        data.edge_kappa = kappa * 0.5 / math.radians(args.noise_deg) ** 2
    elif (args.uncertainty or args.bound) and not stated:
        raise document.source.error("states no precisions; give the noise with --noise-deg, or use `misync solve`")
    rotations = None
    if args.certify:
        if document.poses is None or len(set(document.poses.ids)) < graph.num_nodes:
            raise document.source.error(
                "lacks a vertex for some node; certify a solution with `misync solve --certify`"
            )
        table = np.empty((graph.num_nodes, *document.rot.shape[1:]))
        table[document.places(document.poses.ids)] = document.poses.rot
        rotations = torch.from_numpy(table)
    report(figures | shared.trust(args, data, None, rotations)[0], args.json)
    return 0
