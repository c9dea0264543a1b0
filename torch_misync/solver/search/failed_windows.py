"""A network's pass fails as a whole. So a window that misses where a majority can tell counts for less everywhere."""

from dataclasses import replace

import torch
from torch import Tensor

from ...linalg.segments import segment_quantile, segment_sum, take, where
from ...model import Merged, Problem
from ...model.noise import SMALLEST_SIGMA, rounded

_MAJORITY = 3  # Of edges at a view. Of two that disagree, either may be the wrong one.
_FAILED_MISS = 3  # A window has failed if it misses by so many times the angle of a typical one.


def without_failed_windows(problem: Problem, merged: Merged, rotations: Tensor) -> Problem | None:
    """With less weight on the windows that fit the `merged` spinors `rotations` far worse than others, if any do."""
    graph, count = problem.graph, problem.graph.num_nodes
    if problem.window_place is None:
        return None
    (window, view), is_pose = graph.index, ~problem.window_place[:, 0].isnan()
    judged = where(is_pose & (take(problem.degree, view) >= _MAJORITY))
    angle = graph.group.angle(graph.detach().residual(merged.expand(rotations))).clamp(min=SMALLEST_SIGMA)
    miss = segment_quantile(angle[judged], window[judged], count, 0.75)
    known = segment_sum(torch.ones_like(judged), window[judged], count) > 4  # Then the quartile is not one wild view.
    ratio = miss / take(segment_quantile(miss[known], graph.batch[known], graph.num_graphs, 0.5), graph.batch)
    if not (failed := known & (ratio > _FAILED_MISS)).any():
        return None
    factor = torch.where(failed, rounded(ratio**-2), 1)  # It is rounded, and so passes no gradient.
    return replace(problem, graph=replace(graph, weight=graph.weight * take(factor, window)))
