"""The normalised Laplacians of a batch of equally sized components."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.laplacian import Laplacian
from ..linalg.segments import renumber, take, where
from ..linalg.sparse import Pattern

CEILING = 2.0  # No eigenvalue is larger; padding sits there.
_FULL = 0.3  # The share of nonzero blocks from which a dense matrix is used.


@dataclass(frozen=True)
class Layout:
    """`count` connected components, each padded to `size` nodes."""

    index: Tensor
    real: Tensor  # (count, size): false on padding.

    @property
    def count(self) -> int:
        return self.real.shape[0]

    @property
    def size(self) -> int:
        return self.real.shape[1]

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.index, self.real.numel())

    @property
    def is_full(self) -> bool:
        """Whether a dense matrix is faster than a sparse one, and about as small."""
        return 2 * self.index.shape[1] >= _FULL * self.count * self.size**2

    @cached_property
    def cells(self) -> Tensor:
        """(2, E): the places of (i, j) and of (j, i) in a flat array (count, size, size)."""
        return self.index * self.size + self.index.flip(0) % self.size

    @cached_property
    def member(self) -> Tensor:
        """The component of each slot."""
        return torch.arange(self.count, device=self.index.device).repeat_interleave(self.size)

    def resolution(self, like: Tensor) -> Tensor:
        """(count): the gap below which it counts as closed, far below that of a path as long; in `like`'s dtype."""
        return (1e-3 / self.real.sum(1).to(like.dtype).square()).clamp(min=torch.finfo(like.dtype).eps)


@dataclass(frozen=True)
class Operator:
    """Block (i, j) is `-coupling`; vectors are (count, size · m, columns)."""

    layout: Layout
    coupling: Tensor
    diagonal: Tensor
    assembled: Tensor | None = None  # `matrix`, if it is at hand.

    @property
    def block(self) -> int:
        """The size m of a block."""
        return self.coupling.shape[1]

    @cached_property
    def matrix(self) -> Tensor:
        """Dense (count, size · m, size · m) for a full layout, else one sparse matrix of all components."""
        if self.assembled is not None:
            return self.assembled
        if self.layout.is_full:
            return self.dense()
        return self.layout.pattern.block_matrix(self.coupling, self.diagonal)

    def __call__(self, vectors: Tensor) -> Tensor:
        """The product with `vectors` (count, size · m, columns)."""
        if self.layout.is_full:
            return self.matrix @ vectors
        return (self.matrix @ vectors.flatten(0, 1)).view_as(vectors)

    def recur_(self, out: Tensor, vectors: Tensor) -> Tensor:
        """Overwrite `out` with −(A · vectors + out), as three-term recurrences need it."""
        if self.layout.is_full:
            return out.baddbmm_(self.matrix, vectors, beta=-1, alpha=-1)
        out.flatten(0, 1).addmm_(self.matrix, vectors.flatten(0, 1), beta=-1, alpha=-1)
        return out

    def dense(self) -> Tensor:
        """(count, size · m, size · m)."""
        count, size, block = self.layout.count, self.layout.size, self.block
        forwards, backwards = self.layout.cells
        cells = self.coupling.new_zeros(count * size * size, block * block)
        cells.index_add_(0, forwards, self.coupling.flatten(1), alpha=-1)
        cells.index_add_(0, backwards, self.coupling.mT.flatten(1), alpha=-1)
        matrix = cells.view(-1, size, block, block).transpose(1, 2).reshape(count, size * block, size * block)
        matrix.diagonal(0, 1, 2).unflatten(1, (size, block)).add_(self.diagonal.view(count, size, 1))
        return matrix

    def to(self, dtype: torch.dtype) -> "Operator":
        """In another `dtype`."""
        return Operator(self.layout, self.coupling.to(dtype), self.diagonal.to(dtype))

    def select(self, chosen: Tensor) -> "Operator":
        """The operator of the components in the mask `chosen` (count)."""
        if chosen.all():
            return self
        inside = take(chosen, self.layout.member)
        edges = where(take(inside, self.layout.index[0]))
        layout = Layout(renumber(inside)[self.layout.index[:, edges]], self.layout.real[chosen])
        return Operator(layout, self.coupling.index_select(0, edges), self.diagonal[inside])


@dataclass(frozen=True)
class Preconditioner:
    """Seen from rotations that nearly fit the edges, every order's Laplacian is close to a scalar one times I."""

    scalar: Laplacian
    to_start: Tensor  # (count · size, m, m): each slot's warm start in the irrep, times the root of its mass.

    def __call__(self, vectors: Tensor, members: Tensor | None = None) -> Tensor:
        """The approximate inverse times `vectors` (count, size · m, columns), of the components `members` or of all."""
        if members is not None and len(members) < self.scalar.count:
            full = vectors.new_zeros(self.scalar.count, *vectors.shape[1:]).index_copy_(0, members, vectors)
            return self(full).index_select(0, members)
        rows = self.to_start @ vectors.reshape(*self.to_start.shape[:2], -1)
        solved = self.scalar.precondition(rows.flatten(1)).reshape(rows.shape)
        return (self.to_start.mT @ solved).view(vectors.shape)
