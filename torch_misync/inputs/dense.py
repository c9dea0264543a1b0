"""Dense (B, N, N) predictions: their checks, and their way to an edge list."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..linalg.segments import arange
from .attributes import KEYWORDS, SERIES, SOLVER, STATIC, Given, check_keywords
from .listing import Measurements
from .tensors import group_of_matrices

MOST_STATIC_VIEWS = 200  # The static rating then takes over half a gigabyte for each scene.


class Dense(NamedTuple):
    """The dense layer's input, unchecked."""

    rot: Tensor | None
    weight: Tensor | None
    mask: Tensor | None
    edge_fourier: Tensor | None
    attributes: Given

    @property
    def values(self) -> Tensor:
        """`rot` or `edge_fourier`, with its shape checked."""
        rot, series = self.rot, self.edge_fourier
        if series is None:
            square = isinstance(rot, Tensor) and rot.dim() in (5, 6) and rot.shape[1] == rot.shape[2]
            if rot is None or not square or rot.shape[-1] != rot.shape[-2] or not rot.shape[3]:
                raise InputError(f"rot must be a tensor (B, N, N, d, d) or (B, N, N, K, d, d), not {_describe(rot)}")
            return rot
        if rot is not None:
            raise InputError("give either rot or edge_fourier, not both")
        if not isinstance(series, Tensor) or series.dim() != 4 or series.shape[1] != series.shape[2]:
            raise InputError(f"edge_fourier must be a tensor of shape (B, N, N, Σ m²), not {_describe(series)}")
        return series

    def used(self) -> Tensor:
        """In the shape of `weight`: the pairs of distinct nodes that exist. It checks `mask` and `weight`."""
        values, mask = self.values, self.mask
        used = ~torch.eye(values.shape[1], dtype=torch.bool, device=values.device).expand(values.shape[0], -1, -1)
        if mask is not None:
            _check(mask, "mask", values, 2)
            if mask.dtype != torch.bool:
                raise InputError(f"mask has dtype {mask.dtype}; give a boolean tensor that is true for the real nodes")
            used = used & mask[:, :, None] & mask[:, None]
        used = used[..., None].expand(values.shape[:4]) if values.dim() == 6 else used
        if self.weight is not None:
            _check(self.weight, "weight", values, used.dim())
        return used

    def blanked(self, used: Tensor) -> Tensor:
        """`values`, with the identity or with coefficients of zero wherever they are not `used`."""
        values = self.values
        if self.edge_fourier is not None:
            return torch.where(used[..., None], values, 0)
        identity = torch.eye(values.shape[-1], dtype=values.dtype, device=values.device)
        return torch.where(used[..., None, None], values, identity)


def static_measurements(dense: Dense) -> tuple[Tensor, Tensor]:
    """The values and the weights, with every unusable pair blanked and at the weight 0. The host reads no value.

    The weights have the dtype to compute in.
    """
    values, used = dense.values, dense.used()
    if dense.edge_fourier is None:
        group_of_matrices(values.flatten(0, -3), "rot")
    for name, given in check_keywords(dense.attributes, STATIC).items():
        check_keywords({name: given}, STATIC if dense.edge_fourier is None else SERIES)
        shapes = (*values.shape[:3], values.shape[-1]), values.shape[:-1]
        if not isinstance(given, Tensor) or given.shape not in shapes or given.device != values.device:
            raise InputError(f"{name} must be a tensor of shape {shapes[0]} on {values.device}, not {_describe(given)}")
    if isinstance(values.shape[1], int) and not 0 < values.shape[1] <= MOST_STATIC_VIEWS:  # An export has a symbol.
        raise InputError(
            f"static=True takes 1 to {MOST_STATIC_VIEWS} views, not {values.shape[1]}, as its memory grows with their "
            "cube; beyond about 50, static=False is the better choice"
        )
    used = used & values.isfinite().flatten(used.dim()).all(-1)
    weight = (used if dense.weight is None else dense.weight).to(torch.promote_types(values.dtype, torch.float32))
    return dense.blanked(used), torch.where(used & (weight > 0) & weight.isfinite(), weight, 0)


def dense_measurements(dense: Dense) -> Measurements:
    """Entry (b, i, j) becomes edge (b N + i) N + j, from node b N + i to node b N + j."""
    values, used = dense.values, dense.used()
    (graphs, size), weight = values.shape[:2], used if dense.weight is None else dense.weight.masked_fill(~used, 0)
    pairs, given = (weight != 0).any(3) if weight.dim() == 4 else weight != 0, check_keywords(dense.attributes, SOLVER)
    nodes, edges = arange(graphs * size, values).view(graphs, size), dense.blanked(used).flatten(0, 2)
    return Measurements(
        edge_index=torch.stack(torch.broadcast_tensors(nodes[:, :, None], nodes[:, None])).flatten(1),
        edge_rot=edges if dense.edge_fourier is None else None,
        edge_fourier=None if dense.edge_fourier is None else edges,
        edge_weight=weight.flatten(0, 2),
        batch=arange(graphs, values).repeat_interleave(size),
        num_graphs=graphs,
        attributes={name: _flattened(dense, name, pairs) for name in given},
    )


def _flattened(dense: Dense, name: str, pairs: Tensor) -> Tensor:
    """An attribute with a row for each node or pair. It is unknown on masked nodes, and outside the `pairs` in use."""
    values, attribute, like = dense.attributes[name], KEYWORDS[name], dense.values
    axes, used = (3, pairs) if name.startswith("edge_") else (2, dense.mask)
    if not isinstance(values, Tensor) or values.shape[:axes] != like.shape[:axes] or values.device != like.device:
        lead = ", ".join(map(str, like.shape[:axes]))
        raise InputError(f"{name} must be a tensor of shape ({lead}, ...) on {like.device}, not {_describe(values)}")
    values = values.flatten(0, axes - 1)
    if used is None:
        return values
    unused = ~used.reshape(-1, *[1] * (values.dim() - 1)) if used.numel() else used.new_zeros(values.shape)
    return attribute.able_to_hold_unknown(values).masked_fill(unused, attribute.unknown)


def _check(value: Any, name: str, rot: Tensor, axes: int) -> None:
    if not isinstance(value, Tensor) or value.shape != rot.shape[:axes] or value.device != rot.device:
        shape = tuple(rot.shape[:axes])
        raise InputError(f"{name} must be a tensor of shape {shape} on {rot.device}, not {_describe(value)}")


def _describe(value: Any) -> str:
    return f"{tuple(value.shape)} on {value.device}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
