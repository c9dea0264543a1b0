"""Symmetric sparse matrices on a graph's pattern."""

import warnings

import torch
from torch import Tensor

from . import kernels
from .compiled import with_twin
from .segments import arange, segment_sum, take


class Pattern:
    """The compressed rows of a graph's adjacency matrix with its diagonal. Repeated pairs share an entry."""

    def __init__(self, index: Tensor, num_nodes: int) -> None:
        self.num_nodes = num_nodes
        i, j = index
        keys = torch.cat([i * num_nodes + j, j * num_nodes + i, arange(num_nodes, i) * (num_nodes + 1)])
        keys, self.slot = keys.unique(return_inverse=True)
        self.row = keys // num_nodes
        self.column = (keys - self.row * num_nodes).int()
        lengths = torch.bincount(self.row, minlength=num_nodes)
        self.offsets = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)]).int()

    def values(self, coupling: Tensor, diagonal: Tensor) -> Tensor:
        return segment_sum(torch.cat([-coupling, -coupling, diagonal]), self.slot, len(self.column))

    def matrix(self, coupling: Tensor, diagonal: Tensor) -> Tensor:
        """CSR with entries (i, j) and (j, i) of `-coupling` (E), and `diagonal` (N)."""
        return _csr(self.offsets, self.column, self.values(coupling, diagonal))

    def block_matrix(self, coupling: Tensor, diagonal: Tensor) -> Tensor:
        """CSR with block (i, j) of `-coupling` (E, m, m), block (j, i) its transpose, and `diagonal` (N) times I."""
        edges, size = coupling.shape[:2]
        axis = arange(size, coupling)
        first, length = take(self.offsets, self.row).long(), take(self.offsets.diff(), self.row).long()
        # Where each row of each block goes, in units of `size` entries.
        place = (first * (size - 1) + arange(len(first), first))[:, None] + length[:, None] * axis
        forwards, backwards, own = place.index_select(0, self.slot).split([edges, edges, self.num_nodes])
        values = coupling.new_zeros(place.numel(), size)
        values.index_add_(0, forwards.reshape(-1), coupling.reshape(-1, size), alpha=-1)
        values.index_add_(0, backwards.reshape(-1), coupling.mT.reshape(-1, size), alpha=-1)
        values[own, axis] += diagonal[:, None]
        kind = torch.int32 if values.numel() < 2**31 else torch.int64
        columns = self.column.new_empty(place.numel(), dtype=kind)
        columns.scatter_(0, place.view(-1), (self.column.to(kind) * size).repeat_interleave(size))
        lengths = self.offsets.diff().long().repeat_interleave(size) * size
        offsets = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)]).to(kind)
        return _csr(offsets, (columns[:, None] + axis.to(kind)).view(-1), values.view(-1))


def _csr(offsets: Tensor, columns: Tensor, values: Tensor) -> Tensor:
    shape = (len(offsets) - 1,) * 2
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse", UserWarning)
        return torch.sparse_csr_tensor(offsets, columns, values, shape, device=values.device, check_invariants=False)


@with_twin(kernels.degrees)
def degrees(index: Tensor, weight: Tensor, num_nodes: int) -> Tensor:
    """The sum of `weight` (..., E) over each node's edges."""
    return segment_sum(weight, index[0], num_nodes) + segment_sum(weight, index[1], num_nodes)


@with_twin(kernels.divergence)
def divergence(index: Tensor, flow: Tensor, num_nodes: int) -> Tensor:
    """What leaves each node less what enters it, for `flow` (..., E)."""
    return segment_sum(flow, index[0], num_nodes) - segment_sum(flow, index[1], num_nodes)


@with_twin(kernels.difference)
def difference(index: Tensor, values: Tensor) -> Tensor:
    """The transpose of `divergence`: `values` (..., N) at each edge's tail less at its head."""
    return take(values, index[0]) - take(values, index[1])
