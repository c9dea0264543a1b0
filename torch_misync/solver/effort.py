"""How far the search goes: which graphs get a further start, and at what order."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.segments import segment_mean
from . import tuning
from .cycles import Closures, closure_noise
from .diagnostics import Diagnostics
from .problem import Estimate, Problem
from .triangles import find_triangles, find_wedges, rotation_closure

EFFORTS = ("fast", "auto", "thorough")


@dataclass(frozen=True)
class Plan:
    """How far to search. `effort` and `lmax` are the options of `solve`."""

    effort: str = "auto"
    lmax: int = 8
    skip: frozenset[str] = frozenset()  # Stages to leave out, for ablations and tests.

    @property
    def rounds(self) -> int:
        """The most rounds of moves."""
        return tuning.FAST_ROUNDS if self.effort == "fast" else tuning.ROUNDS

    @property
    def orders(self) -> list[int]:
        """The orders ℓ of the spectral starts, in turn."""
        if "spectral" in self.skip:
            return []
        return [1] if self.effort == "fast" else sorted({1, min(tuning.MIDDLE_ORDER, self.lmax), self.lmax})


def _is_uncertain(estimate: Estimate, diagnostics: Diagnostics) -> Tensor:
    """(G): whether so many nodes of `estimate` are ambiguous or weakly connected that another start may do better."""
    problem = estimate.problem
    marks = torch.stack(
        [diagnostics.alternative_angle > tuning.AMBIGUOUS_ANGLE, diagnostics.weakly_connected & (problem.degree > 2)]
    )
    ambiguous, weakly_connected = segment_mean(marks.float(), problem.graph.batch, problem.graph.num_graphs)
    shaky = (ambiguous > tuning.AMBIGUOUS_SHARE) | (weakly_connected > tuning.WEAKLY_CONNECTED_SHARE)
    # Where wrong edges agree, the score limits the answer and the start does not.
    return shaky & ~problem.correlated & problem.any_edge(estimate.inlier_probability < 0.5)


def _hopeless(problem: Problem, asked: Tensor) -> Tensor:
    """(G): among the `asked` graphs, those whose many triangles close no more often than by chance.

    A spectral start needs a share of about 1/√degree of the edges to be right, and the cube of that share of the
    triangles then closes.
    """
    graph, (nodes, edges) = problem.graph, problem.sizes
    triangles = find_triangles(graph, find_wedges(graph, problem.degree), tuning.TRIANGLE_BUDGET * asked)
    closures = Closures.of_triangles(problem, triangles, rotation_closure(graph.group, graph.rot, triangles.arcs))
    expected = torch.bincount(closures.label, minlength=graph.num_graphs) * (nodes / (2 * edges)) ** 1.5
    return (expected > tuning.TELLING_TRIANGLES) & ~closure_noise(problem, closures)[1]


def deserves_start(plan: Plan, order: int, estimate: Estimate, diagnostics: Diagnostics, gained: Tensor) -> Tensor:
    """(G): whether to try a spectral start at this `order`, given the best `estimate` so far and its `diagnostics`.

    Args:
        plan: Has the effort.
        gained: (G): where the last start was clearly better than those before it.
    """
    problem, lost = estimate.problem, ~diagnostics.significant
    wanted = lost if plan.effort == "fast" else lost | _is_uncertain(estimate, diagnostics)
    if order == 1 or not wanted.any():
        return wanted
    nodes, edges = problem.sizes
    work = (edges + 4 * nodes) * problem.graph.group.irrep_size(order) ** 3
    if plan.effort == "thorough":
        return wanted & (work <= torch.where(lost, tuning.THOROUGH_WORK, tuning.SPECTRAL_WORK))
    costly = (work > tuning.LIGHT_WORK) & (work <= tuning.SPECTRAL_WORK) & (lost | (order <= tuning.MIDDLE_ORDER))
    if (lost & costly).any():
        costly &= ~_hopeless(problem, lost & costly)
    return wanted & (lost | gained) & (costly | (work <= tuning.LIGHT_WORK))
