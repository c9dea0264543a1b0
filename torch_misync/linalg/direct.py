"""Exact factorisations: of a graph Laplacian plus a diagonal, for right-hand sides (N, K), and into eigenvectors."""

from functools import cached_property

import numpy as np
import qdldl
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from . import kernels
from .buckets import Bucket, make_buckets
from .compiled import library, with_twin
from .derivatives import in_transform
from .segments import arange, join
from .sparse import Pattern

_FEW_ROWS = 128  # Up to this size, calling LAPACK costs more than a plain loop does.
NARROW = 128  # The widest band, in rows, for which refactoring beats multigrid.
_MOST_MATRICES = 4096  # In one call of `eigh`. cuSOLVER is reported to fail on batches of tens of thousands.
_HUB = 8  # A hub has this many times the degree of such a neighbour.
_MANY_COLUMNS = 24  # From this many right-hand sides on, it pays to fetch the factor and solve them together.


def _matrix_entries(bucket: Bucket) -> Tensor:
    """In a flat array (count, size, size): each edge's place in the upper triangle, then the diagonal's places."""
    slots = arange(bucket.count * bucket.size, bucket.index)
    return torch.cat([bucket.cells, slots * bucket.size + slots % bucket.size])


def _cholesky(upper: Tensor) -> Tensor:
    """The lower factors of matrices (B, n, n) that are zero below the diagonal. `upper` may be overwritten."""
    return torch.linalg.cholesky_ex(upper.mT).L


def _cholesky_solve(lower: Tensor, rhs: Tensor) -> Tensor:
    """`torch.cholesky_solve` copies the factor, which takes longer than these two solves."""
    half = torch.linalg.solve_triangular(lower, rhs, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)


_small_cholesky = with_twin(kernels.cholesky)(_cholesky)
_small_cholesky_solve = with_twin(kernels.cholesky_solve)(_cholesky_solve)


class DenseFactor:
    """Batched Cholesky factors, one per component, on any device."""

    def __init__(self, index: Tensor, component: Tensor, count: int) -> None:
        self.buckets = make_buckets(index, component, count)
        self.whole = len(self.buckets) == 1 and self.buckets[0].is_identity  # Then nothing needs padding.
        self.entries = [_matrix_entries(bucket) for bucket in self.buckets]

    def factor(self, weight: Tensor, diagonal: Tensor) -> None:
        self.__dict__.pop("inverses", None)
        self.factors = []
        for bucket, entries in zip(self.buckets, self.entries):
            coupling = -(weight if self.whole else weight[bucket.edges])
            values = torch.cat([coupling, diagonal if self.whole else bucket.pad(diagonal, 1)])
            upper = values.new_zeros(bucket.count * bucket.size**2).scatter_add_(0, entries, values)
            cholesky = _small_cholesky if bucket.size <= _FEW_ROWS else _cholesky
            self.factors.append(cholesky(upper.view(-1, bucket.size, bucket.size)))

    @cached_property
    def inverses(self) -> list[Tensor]:
        return [torch.cholesky_inverse(factor) for factor in self.factors]

    def _solve(self, k: int, padded: Tensor) -> Tensor:
        """With the factors of bucket `k`. For a wide right-hand side, forming the inverse pays."""
        padded = padded.reshape(self.buckets[k].count, self.buckets[k].size, -1)
        if padded.shape[2] > 8:
            return (self.inverses[k] @ padded).flatten(0, 1)
        solve = _small_cholesky_solve if self.buckets[k].size <= _FEW_ROWS else _cholesky_solve
        return solve(self.factors[k], padded).flatten(0, 1)

    def __call__(self, rhs: Tensor) -> Tensor:
        if self.whole:
            return self._solve(0, rhs)
        solution = torch.empty_like(rhs)
        for k, bucket in enumerate(self.buckets):
            solution.index_copy_(0, bucket.nodes, self._solve(k, bucket.pad(rhs)).index_select(0, bucket.slots))
        return solution


def band_widths(pattern: Pattern) -> Tensor:
    """(N): how far before each node its neighbours begin, in an order that keeps that small. It needs the CPU.

    The many small neighbours of a hub, such as a window's views, are eliminated at next to no cost, and count as it.
    """
    size, column, offsets = pattern.num_nodes, pattern.column.numpy(), pattern.offsets.numpy()
    structure = sp.csr_matrix((np.ones(len(column), np.int8), column, offsets), (size, size))
    degree, nodes = np.diff(offsets) - 1, np.arange(size)
    busiest = np.maximum.reduceat(degree[column].astype(np.int64) * size + column, offsets[:-1]) % size
    hub = np.where(degree[busiest] >= _HUB * degree, busiest, nodes)
    if (hub != nodes).any():
        merged = sp.csr_matrix((np.ones(size, np.float32), (nodes, hub)), (size, size))
        structure = (merged.T @ structure @ merged + sp.eye(size)).tocsr()
    rank = np.empty(size)
    rank[reverse_cuthill_mckee(structure, symmetric_mode=True)] = nodes
    return torch.from_numpy(rank - np.minimum.reduceat(rank[structure.indices], structure.indptr[:-1]))[hub]


class SparseFactor:
    """A sparse LDLᵀ factor for CPU tensors. The ordering is found once and serves every reweighting."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        row, column = pattern.row.numpy(), pattern.column.numpy()
        self.upper = np.flatnonzero(column <= row)  # Rows of a lower triangle are columns of the upper one.
        offsets = np.searchsorted(row[self.upper], np.arange(pattern.num_nodes + 1))
        self.matrix = sp.csc_matrix((np.ones(len(self.upper)), column[self.upper], offsets))
        self.solver: qdldl.Solver | None = None

    @staticmethod
    def suits(pattern: Pattern, largest_component: int) -> bool:
        """Whether the graph can be ordered into a narrow band, which bounds the factor's fill."""
        return bool(band_widths(pattern).square().mean().sqrt() <= min(NARROW, largest_component / 8))

    def factor(self, weight: Tensor, diagonal: Tensor) -> None:
        self.matrix.data[:] = self.pattern.values(weight, diagonal).numpy()[self.upper]
        if self.solver is None:
            self.solver = qdldl.Solver(self.matrix, upper=True)
        else:
            self.solver.update(self.matrix, upper=True)
        self.__dict__.pop("_factors", None)

    @cached_property
    def _factors(self) -> tuple[Tensor, ...]:
        assert self.solver is not None
        lower, diagonal, order = self.solver.factors()
        start, row, order = (x.astype(np.int64) for x in (lower.indptr, lower.indices, order))
        return tuple(torch.from_numpy(np.ascontiguousarray(x)) for x in (start, row, lower.data, diagonal, order))

    def __call__(self, rhs: Tensor) -> Tensor:
        assert self.solver is not None
        if rhs.shape[1] > _MANY_COLUMNS and library() is not None and not in_transform():
            return kernels.solve_factored(self._factors, rhs).to(rhs.dtype)
        columns = rhs.T.double().contiguous().numpy()
        return torch.from_numpy(np.stack([self.solver.solve(column) for column in columns])).T.to(rhs.dtype)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of symmetric matrices (K, n, n), in batches that every device takes."""
    values, vectors = zip(*map(torch.linalg.eigh, matrix.split(_MOST_MATRICES)))
    return join(list(values), 0), join(list(vectors), 0)


def least_eigenvalues(matrix: Tensor) -> Tensor:
    """(K), likewise."""
    return join([torch.linalg.eigvalsh(part)[:, 0] for part in matrix.split(_MOST_MATRICES)])
