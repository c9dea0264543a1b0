"""A solution as full poses, in the frame of the file that it came from."""

import numpy as np
import torch

from ...linalg.laplacian import Laplacian
from ...linalg.topology import components
from ...solver import Solution
from ..document import Document, Poses
from ..files.convert import from_angles
from ..information import stated_or_implied


def _least_squares_positions(document: Document, rot: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(N, d), weighted by the file's information. Unlike the solver's, they use the edges that have no rotation."""
    (ids, index), dim = document.numbering, rot.shape[1]
    used = index[0] != index[1]
    if document.translation is None or not used.any():
        return np.zeros((len(ids), dim))
    row, column = np.triu_indices(dim * (dim + 1) // 2)
    weight = stated_or_implied(document)[:, (row == column) & (row < dim)].mean(1).clip(0)
    typical = np.median(weight[weight > 0]) if weight.any() else 1
    # Rejected edges keep a trace of weight, to place what hangs on them alone.
    weights, ends = torch.from_numpy((weight * kept + 1e-8 * typical)[used]), torch.from_numpy(index[:, used])
    step = torch.from_numpy(np.einsum("eab,eb->ae", rot[index[0]], np.nan_to_num(document.translation))[:, used])
    return Laplacian(ends, *components(ends, len(ids)), "auto").factor(weights).integrate(step, 1e-10).T.numpy()


def _solved_positions(document: Document, solution: Solution, order: np.ndarray) -> np.ndarray:
    """(N, d). These formats cannot say that a position is unknown, so such a node is put at the others' centre."""
    position = solution.poses[:, :-1, -1].detach().cpu().double().numpy()[order]
    if (unknown := np.isnan(position).any(1)).any():
        document.source.notices.append(f"{unknown.sum()} nodes have no position, and are put at the others' centre")
        position[unknown] = 0 if unknown.all() else position[~unknown].mean(0)
    return position


def _anchors(document: Document, old: Poses, links: np.ndarray) -> np.ndarray:
    """(N): the `FIX` vertex, or else the first node, of the component that `links` (2, K) put each node in."""
    label = components(torch.from_numpy(links), len(document.numbering[0]))[0].numpy()
    anchor = np.unique(label, return_index=True)[1]
    held = document.places(sorted(set(document.fixed) & set(old.ids), reverse=True))
    anchor[label[held]] = held
    return anchor[label]


def _allowed_turn(turn: np.ndarray, anchor: np.ndarray, solution: Solution, order: np.ndarray) -> np.ndarray:
    """(N, d, d): of each component's `turn`, nothing where priors set the gauge, and with gravity only the heading."""

    def having(precision: torch.Tensor) -> np.ndarray:
        return np.isin(anchor, anchor[precision.detach().cpu().numpy()[order] > 0])

    if solution.gravity_precision is not None:
        level = having(solution.gravity_precision)
        heading = np.arctan2(turn[:, 1, 0] - turn[:, 0, 1], turn[:, 0, 0] + turn[:, 1, 1])
        turn[level] = np.eye(3)
        turn[level, :2, :2] = from_angles(heading[level])
    if solution.prior_precision is not None:
        turn[having(solution.prior_precision)] = np.eye(turn.shape[1])
    return turn


def place(document: Document, solution: Solution, order: np.ndarray) -> Poses:
    """The poses in ascending order of id, which is this `order` of the solution's nodes.

    Each component is moved so that its `FIX` vertex, or else its first, keeps the pose that it had in the file, as
    far as priors and gravity allow. That keeps landmarks valid.
    """
    (ids, index), old = document.numbering, document.poses
    rot, component = solution.rotations.detach().cpu().double().numpy()[order], solution.component.cpu().numpy()[order]
    if document.has_free_scale:
        position = _solved_positions(document, solution, order)
    else:
        position = _least_squares_positions(document, rot, document.kept(solution.edge_inlier.cpu().numpy()))
    if old is not None and old.position is not None and document.windows is None:
        guess, origin = rot.copy(), position.copy()
        guess[document.places(old.ids)], origin[document.places(old.ids)] = old.rot, np.nan_to_num(old.position)
        _, first, label = np.unique(component, return_index=True, return_inverse=True)
        turning = _anchors(document, old, np.hstack([index, [np.arange(len(ids)), first[label]]]))
        turn, shifting = (
            _allowed_turn((guess @ rot.mT)[turning], turning, solution, order),
            _anchors(document, old, index),
        )
        rot, position = turn @ rot, np.einsum("nab,nb->na", turn, position - position[shifting]) + origin[shifting]
    return Poses(ids.tolist(), rot, position, component)
