"""The problem to search under gravity and priors: at first, and once an answer has shown more of them."""

from dataclasses import replace

import torch
from torch import Tensor

from ...evidence import weigh_by_gravity
from ...fit import Fit
from ...groups import upright
from ...linalg.segments import segment_any, take, where
from ...model import MEASURED, PRIOR, Known, Merged, Problem
from ...model.noise import OWN_NOISE
from ..flags.diagnostics import Diagnostics


def weighed_by_nodes(merged: Merged, gravity: Known | None, prior_variance: Tensor | None = None) -> Problem:
    """The searched problem of `merged`, with its edges weighed by `gravity`, and its priors by their variance (G)."""
    if gravity is None and prior_variance is None:
        return merged.searched
    weight = None if gravity is None else merged.from_origin(weigh_by_gravity(merged.original, gravity), 1)
    return replace(merged.searched, gravity_weight=weight, prior_variance=prior_variance)


def _noisier_priors(fit: Fit) -> Tensor | None:
    """(G): the priors' variance over the edges' in `fit`, where that is large, and else 1; None if nowhere."""
    if PRIOR not in fit.noise:
        return None
    ratio = fit.noise[PRIOR].variance / fit.noise[MEASURED].variance
    noisier = (ratio > OWN_NOISE) & fit.problem.any_edge(fit.problem.is_kind(PRIOR))
    return torch.where(noisier, ratio, 1) if noisier.any() else None


def _inferred_gravity(merged: Merged, diagnostics: Diagnostics, fit: Fit) -> Known | None:
    """The gravity of `merged`, completed from the upright rotations of `fit`; None if that would not help.

    It helps where a doubtful node has gravity and a well-placed neighbour has none, so that their edge could not be
    tested.
    """
    graph, gravity = merged.original.graph, merged.knowledge.gravity
    if gravity is None:
        return None
    doubtful = take(diagnostics.weakly_connected | diagnostics.ambiguous, merged.representative)
    has = torch.zeros_like(doubtful).index_fill_(0, gravity.nodes, True)
    sure = ~doubtful & ~has & take(segment_any(has & ~doubtful, graph.component, graph.num_components), graph.component)
    useful = merged.original.any_edge(((has & doubtful)[graph.index] & sure[graph.index].flip(0)).any(0))
    if not useful.any():
        return None
    added = where(sure & take(useful, graph.batch))
    rotations = take(merged.expand(fit.rotations), added)
    down = graph.group.rotate(graph.group.inv(rotations), upright.down(len(added), rotations))
    return Known(torch.cat([gravity.nodes, added]), torch.cat([gravity.value, down], 1))


def revised(merged: Merged, diagnostics: Diagnostics, fit: Fit) -> Problem | None:
    """The problem to search again if an answer shows the priors to be noisy, or gives gravity to more nodes."""
    inferred, prior_variance = _inferred_gravity(merged, diagnostics, fit), _noisier_priors(fit)
    if inferred is None and prior_variance is None:
        return None
    return weighed_by_nodes(merged, inferred or merged.knowledge.gravity, prior_variance)
