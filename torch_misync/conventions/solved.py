"""The warnings of `solve` on input that fits far better in another convention."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..errors import of_graph, warn
from ..fit import least_squares
from ..fit.residuals import SAME_LENGTH
from ..graph import Listing
from ..linalg.compiled import compiled_kernels
from ..linalg.segments import where
from ..model import Known, Problem
from ..model.problem import LEAST_SHARE
from . import CHOICES, Convention, ConventionWarning
from .edges import TITLES, by_order, inverted_groups, verdict_on_inversion
from .poses import Change, Side, better_for_priors

_HOW = {
    "world-to-camera": "transposed, as if they were world to camera",
    "opengl": "with the cameras' y and z axes reversed, as between OpenGL and OpenCV",
} | dict.fromkeys(CHOICES["order"], "in the other quaternion order")


def _array(x: Tensor) -> np.ndarray:
    return x.detach().cpu().double().numpy()


def _warn_of_inverted_groups(problem: Problem, undecided: Tensor) -> None:
    """In the graphs whose cycles close neither as stored nor all inverted, and that have odometry."""
    if not (asked := undecided & problem.has_odometry).any():
        return
    part = problem if asked.all() else problem.select_graphs(asked)[0]
    groups = by_order(part.graph.index if part.capture is None else part.capture.T)
    for name, inverted in inverted_groups(part, groups).items():
        which = of_graph(int(where(asked)[inverted][0]), len(asked))
        warn(f"{TITLES[name]}{which} fit far better inverted; swap their ends in edge_index", ConventionWarning)


@torch.no_grad()
def warn_of_inverted_edges(problem: Problem) -> None:
    with compiled_kernels(problem.backend, problem.graph.rot.device):
        right, inverted = verdict_on_inversion(problem)
        if problem.window_place is None and not (right | inverted).all():
            _warn_of_inverted_groups(problem, ~right & ~inverted)
    for number in where(inverted)[:1].tolist():
        which = of_graph(number, len(inverted))
        if problem.window_place is not None:
            rule = (
                'if they are world-to-camera, as VGGT gives them, say so with convention="world-to-camera", or for a '
                "file with invert=True (--invert); else leave that out"
            )
            warn(f"the poses of the windows{which} fit far better inverted: {rule}", ConventionWarning)
            return
        rule = "edge_rot must be R_iᵀ R_j, not OpenCV's R_jᵀ R_i"
        warn(f"the edges{which} fit far better inverted; {rule}. Try edge_index.flip(0)", ConventionWarning)


def warn_of_directions(problem: Problem, positions: Tensor | None) -> None:
    """If translations of length 1 have given no `positions`. Without a cycle, directions give none either."""
    if positions is not None or problem.translation is None or problem.graph.num_edges < problem.graph.num_nodes:
        return
    if are_unit_vectors(problem.translation):
        remedy = "give them as edge_direction, or read a file with directions=True (--positions)"
        warn(f"edge_translation holds unit vectors, which are not metric; for positions, {remedy}", UserWarning)


def are_unit_vectors(translation: Tensor) -> bool:
    """Whether all of `translation` (E, d) that is known has the length 1, to within rounding."""
    length = translation.detach().norm(dim=1)
    return bool((length > 0).any() and ((length[length > 0] - 1).abs() < SAME_LENGTH).all())


@torch.no_grad()
def answers_to_compare(listing: Listing, rotations: Tensor, inlier: Tensor) -> Iterator[np.ndarray]:
    """`rotations` (N, d, d); and then what the `inlier` edges (E) alone say, as priors may have bent those."""
    yield _array(rotations)
    graph = listing.graph.detach()
    weight = graph.weight * torch.where(inlier[listing.first_rows()], 1, LEAST_SHARE)
    start = graph.group.from_matrix(rotations.detach().to(graph.rot))
    yield _array(graph.group.to_matrix(least_squares(Problem(replace(graph, weight=weight)), start, 1e-4)))


def _how(change: Change) -> str:
    mounted = [] if change.mount is None else [f"as those of a body with a mount of {change.mount.degrees:.1f} degrees"]
    return " and ".join([*(_HOW[word] for word in change.second), *mounted])


def warn_of_priors(listing: Listing, prior: Known, rotations: Tensor, inlier: Tensor) -> None:
    """`rotations` and `inlier` are those of a `Solution`."""
    graph = listing.graph
    nodes, matrices = prior.nodes.cpu().numpy(), _array(graph.group.to_matrix(prior.value))
    answers = [x[nodes] for x in answers_to_compare(listing, rotations, inlier)]
    for order in CHOICES["order"] if graph.group.dim == 3 else [None]:
        side = Side(matrices, Convention(order=order))
        if changes := better_for_priors(answers, side, graph.component.cpu().numpy()[nodes]):
            warn(f"the priors fit far better {', or '.join(map(_how, changes))}; convert them", ConventionWarning)
            return
