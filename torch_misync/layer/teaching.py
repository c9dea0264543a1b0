"""Learning without labels: a network's own pairs against their consensus."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..groups.symmetry import Symmetry
from ..linalg.derivatives import not_compiled
from ..linalg.precision import without_autocast

# Chordal distances: a pair agrees within 29°, far beyond noise; and the loss is rounded off within 0.4°, as is the
# logarithm of a weight within as much of 0 or 1.
_AGREES, _ROUNDING = 0.7, 0.01


class Pairs(NamedTuple):
    """The E pairs that a layer was given, in one list."""

    ends: Tensor  # (2, E)
    graph: Tensor  # (E)
    in_use: Tensor  # (E, K), with K = 1 unless there were hypotheses: all but padding, self-loops and weights of 0.
    on_cycles: Callable[[Tensor], Tensor]  # From a mask (E) to those of its pairs that are no bridges in it.
    project: Callable[[Tensor], Tensor]  # As the layer took matrices (·, d, d).
    placed: bool  # Whether anything measured positions.
    symmetry: Symmetry | None = None


class Teacher:
    """The part of a `Consensus` that teaches."""

    edge_rot: Tensor
    rotations: Any
    positions: Any
    node_located: Any
    _is_static = False  # Then it can be traced, and bad values count as missing, as they cannot be refused.

    def _pairs(self) -> Pairs:
        raise NotImplementedError

    def self_supervised_loss(
        self,
        rot: Tensor,
        weight: Tensor | None = None,
        *,
        edge_translation: Tensor | None = None,
        edge_direction: Tensor | None = None,
        turn: Tensor | None = None,
    ) -> Tensor:
        """A loss that needs no truth: a network's pairs against this consensus, which is held constant.

        It is the mean, over the pairs that teach, of ‖R̃_ij − R̂_ij‖_F plus the cross-entropy of the weight against
        whether the pair is within 29°. A pair teaches if it had weight in the layer, and lies on a cycle of such pairs.
        Of several hypotheses the nearest is trained, and only that can agree. Any symmetric copy is as good as another.

        A network that is not equivariant can lower this loss by answering the identity. `turn` prevents that.

        Args:
            rot: (E, d, d), or (E, K, d, d) for hypotheses; from a dense layer (B, N, N) stands for (E). Usually it is
                what the layer was given. It is projected if the layer has `project`.
            weight: (E) or (E, K): the probability that the pair agrees.
            edge_translation: (E, d) or (E, K, d), NaN where unknown. Its distance from what `positions` say is added,
                in units of the graph's mean, and it must agree too. That needs a layer with `refine`.
            edge_direction: The same for directions, of any length.
            turn: (N, d, d) or (B, N, d, d): the pairs were predicted anew from views that were turned, so that view i
                has the orientation R_i `turn[i]`. The layer saw those that were not.

        Returns:
            A scalar of at least float32; 0 if no pair teaches.

        Examples:
            >>> import roma, torch
            >>> from torch_misync.nn import DenseMultiIrrepSync
            >>> views = roma.random_rotmat((1, 6))
            >>> rot = views[:, :, None].mT @ views[:, None]
            >>> rot[0, 1, 2] = rot[0, 1, 2] @ roma.euler_to_rotmat("z", [1.0])  # One pair is wrong.
            >>> weight = torch.full((1, 6, 6), 0.5, requires_grad=True)
            >>> found = DenseMultiIrrepSync(3, refine=True).consensus(rot, weight)
            >>> found.self_supervised_loss(rot, weight).backward()
            >>> (weight.grad[0] > 0).nonzero().tolist()  # Its weight alone is lowered.
            [[1, 2]]
        """
        places = {"edge_translation": edge_translation, "edge_direction": edge_direction}
        loss = _loss if self._is_static else _untraced_loss
        with without_autocast(self.edge_rot):
            return loss(self, rot, weight, {name: x for name, x in places.items() if x is not None}, turn)


def _loss(found: Teacher, rot: Tensor, weight: Tensor | None, places: dict[str, Tensor], turn: Tensor | None) -> Tensor:
    pairs, like = found._pairs(), found.edge_rot
    rot, weight, used = _usable(found, pairs, _per_hypothesis(rot, "rot", like, like.shape[-2:]), weight)
    rot = pairs.project(rot.flatten(0, 1)).reshape(rot.shape)
    places = {name: _per_hypothesis(x, name, like, like.shape[-1:], rot.shape[1]) for name, x in places.items()}
    first, second = _turns(found, pairs, turn, rot)
    if turn is not None:
        rot = _product(_product(first, rot), second.mT)
    target, left = _nearest_copies(pairs, like.detach().to(rot.dtype).reshape(-1, 1, *rot.shape[2:]), rot)
    distance = _distance((rot - target).flatten(2))
    choice = torch.where(used, distance, math.inf).argmin(1, keepdim=True)
    nearest = used & (choice == torch.arange(rot.shape[1], device=rot.device))
    misses = [distance, *(_place_misses(found, pairs, places, used, _product(first.mT, left)) if places else ())]
    loss = torch.stack(misses).sum(0) * nearest
    if weight is not None:
        agrees = nearest & (torch.stack(misses).amax(0) < _AGREES)
        loss = loss - _log(torch.where(agrees, weight, 1 - weight)) * used
    teaches = pairs.on_cycles(used.any(1))
    return (loss.sum(1) * teaches).sum() / teaches.sum().clamp(min=1)


_untraced_loss = not_compiled(_loss)


def _per_hypothesis(values: Any, name: str, like: Tensor, row: tuple[int, ...], count: int | None = None) -> Tensor:
    """(E, K, *`row`), in the dtype of the work. `like` is the consensus's `edge_rot`, and `count` K if it is known."""
    edges, shape = like.shape[:-2], getattr(values, "shape", ())
    several = (*edges, shape[len(edges)] if count is None and len(shape) > len(edges) else count, *row)
    if not isinstance(values, Tensor) or values.device != like.device or shape not in ((*edges, *row), several):
        raise InputError(
            f"{name} must be a tensor of shape {(*edges, *row)} on {like.device}, with one more axis for hypotheses; "
            f"not {f'{tuple(shape)} on {values.device}' if isinstance(values, Tensor) else type(values).__name__}"
        )
    values = values.flatten(0, len(edges) - 1).to(torch.promote_types(like.dtype, torch.float32))
    return values if values.dim() > len(row) + 1 else values[:, None].expand(-1, count or 1, *row)


def _usable(found: Teacher, pairs: Pairs, rot: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor]:
    """`rot` (E, K, d, d) and `weight` (E, K), with zeros where they are not used; and (E, K) where they are."""
    in_use = pairs.in_use if pairs.in_use.shape[1] == rot.shape[1] else pairs.in_use.any(1, keepdim=True)
    sound, like = rot.isfinite().flatten(2).all(2), found.edge_rot
    if weight is not None:
        if rot.shape[1] > 1 and getattr(weight, "ndim", 0) == like.dim() - 2:
            raise InputError(f"rot has {rot.shape[1]} hypotheses for each pair, and weight must have as many")
        weight = _per_hypothesis(weight, "weight", like, (), rot.shape[1])
        sound = sound & weight.isfinite() & (weight >= 0)
    if not found._is_static:
        for k in (in_use & ~sound).any(1).nonzero()[:1, 0].tolist():
            raise InputError(f"rot or weight of edge {k} is not finite, or that is negative; weights are probabilities")
    used = in_use & sound
    return torch.where(used[..., None, None], rot, 0), None if weight is None else torch.where(used, weight, 0), used


def _turns(found: Teacher, pairs: Pairs, turn: Tensor | None, rot: Tensor) -> tuple[Tensor, Tensor]:
    """(E, 1, d, d) each: the known turns of the pairs' two ends. Those of masked views may hold anything."""
    if turn is None:
        eye = torch.eye(rot.shape[-1], dtype=rot.dtype, device=rot.device)
        return eye, eye
    shape = found.rotations.shape
    if not isinstance(turn, Tensor) or turn.shape != shape or turn.device != rot.device:
        raise InputError(f"turn must be a tensor of shape {tuple(shape)} on {rot.device}: a rotation for each view")
    ends = turn.detach().to(rot.dtype).flatten(0, -3)[pairs.ends][:, :, None]
    ends = torch.where(pairs.in_use.any(1)[:, None, None, None], ends, 0)
    return ends[0], ends[1]


def _product(a: Tensor, b: Tensor) -> Tensor:
    """Of matrices. TF32 would round `matmul`."""
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def _nearest_copies(pairs: Pairs, target: Tensor, rot: Tensor) -> tuple[Tensor, Tensor]:
    """The copies of `target` (E, 1, d, d) that are nearest to `rot` (E, K, d, d), and their first ends' symmetries."""
    if pairs.symmetry is None:
        return target, torch.eye(rot.shape[-1], dtype=rot.dtype, device=rot.device)
    group, eye = pairs.symmetry.group, torch.eye(rot.shape[-1], dtype=rot.dtype, device=rot.device)
    given = torch.where(rot.flatten(2).any(2)[..., None, None], rot.detach(), eye)
    spinors = (group.from_matrix(x.flatten(0, 1)) for x in (target.expand_as(rot), given))
    factors = pairs.symmetry.to(rot.dtype).factors(pairs.ends.repeat_interleave(rot.shape[1], 1), *spinors)
    left, right = (group.to_matrix(x).view(rot.shape) for x in factors)
    return _product(_product(left, target), right), left


def _distance(difference: Tensor) -> Tensor:
    return ((difference * difference).sum(-1) + _ROUNDING**2).sqrt() - _ROUNDING


def _log(probability: Tensor) -> Tensor:
    """It goes on along its tangent near 0, so that a sigmoid that has rounded to 0 or 1 costs a finite amount."""
    return probability.clamp(_ROUNDING, 1).log() + (probability / _ROUNDING - 1).clamp(max=0)


def _place_misses(found: Teacher, pairs: Pairs, places: dict[str, Tensor], used: Tensor, frame: Tensor) -> list[Tensor]:
    """(E, K) for each of the `places`, in the unit of a chordal distance; 0 where nothing checks them.

    `frame` (E, K, d, d), or what broadcasts to it, leads from each pair's first node to the frame of its prediction.
    """
    positions, (i, j) = found.positions.detach().flatten(0, -2).to(frame.dtype), pairs.ends
    if not pairs.placed:
        raise InputError(f"the consensus has no positions to teach {next(iter(places))}; give the layer that too")
    to_first = found.rotations.detach().flatten(0, -3).to(frame.dtype)[i].mT
    offset = _product(frame, _product(to_first, (positions[j] - positions[i])[..., None])[:, None])[..., 0]
    used = used & found.node_located.flatten()[pairs.ends].all(0)[:, None]
    if pairs.symmetry is not None:  # Between two symmetric nodes, one rotation goes with several offsets.
        used = used & ~pairs.symmetry.is_symmetric[pairs.ends].all(0)[:, None]
    known = {name: used & x.isfinite().all(2) for name, x in places.items()}
    checked, misses = pairs.on_cycles(torch.stack(list(known.values())).any(0).any(1))[:, None], []
    for name, given in places.items():
        teaches = known[name] & checked
        given = torch.where(teaches[..., None], given, 0)
        if name == "edge_direction":
            teaches, miss = teaches & (given != 0).any(2), _unit(given) - _unit(offset)
        else:
            length = _graph_mean(offset[:, 0].norm(dim=1), teaches.any(1), pairs.graph, len(positions))
            teaches, miss = teaches & (length > 0)[:, None], (given - offset) / _or_one(length)[:, None, None]
        misses.append(_distance(2**0.5 * miss) * teaches)
    return misses


def _or_one(size: Tensor) -> Tensor:
    return torch.where(size > 0, size, 1)


def _unit(vector: Tensor) -> Tensor:
    return vector / _or_one((vector * vector).sum(-1, keepdim=True)).sqrt()


def _graph_mean(values: Tensor, mask: Tensor, graph: Tensor, most_graphs: int) -> Tensor:
    """(E): the mean of the `values` (E) in a `mask`, over each pair's `graph`."""
    sums = values.new_zeros(most_graphs, 2).index_add(0, graph, torch.stack([values * mask, mask.to(values.dtype)], 1))
    return (sums[:, 0] / sums[:, 1].clamp(min=1))[graph]
