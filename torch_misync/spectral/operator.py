"""The normalised Laplacians of a batch of equally sized components."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.laplacian import Laplacian
from ..linalg.segments import renumber, take, where
from ..linalg.sparse import Pattern

CEILING = 2.0  # No eigenvalue is larger; padding sits there.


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

    @cached_property
    def member(self) -> Tensor:
        """The component of each slot."""
        return torch.arange(self.count, device=self.index.device).repeat_interleave(self.size)

    def resolution(self, like: Tensor) -> Tensor:
        """The gap, per component, below which it counts as closed: far below that of a path as long."""
        return (1e-3 / self.real.sum(1).to(like.dtype).square()).clamp(min=torch.finfo(like.dtype).eps)


@dataclass(frozen=True)
class Operator:
    """Block (i, j) is `-coupling`; vectors are (count, size · m, columns)."""

    layout: Layout
    coupling: Tensor
    diagonal: Tensor

    @property
    def block(self) -> int:
        return self.coupling.shape[1]

    @cached_property
    def matrix(self) -> Tensor:
        return self.layout.pattern.block_matrix(self.coupling, self.diagonal)

    def __call__(self, vectors: Tensor) -> Tensor:
        return (self.matrix @ vectors.flatten(0, 1)).view_as(vectors)

    def dense(self) -> Tensor:
        count, size, block = self.layout.count, self.layout.size, self.block
        i, j = self.layout.index
        half = self.coupling.new_zeros(count * size, size, block, block)
        half.index_put_((i, j % size), -self.coupling, accumulate=True)
        half = half.transpose(1, 2).reshape(count, size * block, size * block)
        matrix = half + half.mT
        matrix.diagonal(0, 1, 2).add_(self.diagonal.repeat_interleave(block).view(count, -1))
        return matrix

    def select(self, chosen: Tensor) -> "Operator":
        """The operator of the components in a mask."""
        inside = take(chosen, self.layout.member)
        edges = where(take(inside, self.layout.index[0]))
        layout = Layout(renumber(inside)[self.layout.index[:, edges]], self.layout.real[chosen])
        return Operator(layout, self.coupling.index_select(0, edges), self.diagonal[inside])


@dataclass(frozen=True)
class Preconditioner:
    """In frames that nearly fit the edges, every order's Laplacian is close to a scalar one times I."""

    scalar: Laplacian
    root_mass: Tensor  # (count · size, 1)

    def __call__(self, vectors: Tensor, members: Tensor | None = None) -> Tensor:
        """`members` says which components `vectors` has, if not all."""
        if members is not None and len(members) < self.scalar.count:
            full = vectors.new_zeros(self.scalar.count, *vectors.shape[1:]).index_copy_(0, members, vectors)
            return self(full).index_select(0, members)
        rows = vectors.reshape(len(self.root_mass), -1) * self.root_mass
        return (self.scalar.precondition(rows) * self.root_mass).reshape(vectors.shape)
