"""Components of like size, padded into dense batches."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .segments import arange, rank_within, renumber, take, where


@dataclass(frozen=True)
class Bucket:
    """`count` components, each padded to `size` nodes. Slot `b * size + k` is node k of member b."""

    members: Tensor  # The components.
    size: int
    nodes: Tensor  # Their nodes,
    slots: Tensor  # and the slots of these.
    edges: Tensor  # Their edges,
    index: Tensor  # and the slots of the ends of these.

    @property
    def count(self) -> int:
        return len(self.members)

    @cached_property
    def is_identity(self) -> bool:
        """Whether every slot holds the node of the same number."""
        return len(self.nodes) == self.count * self.size and torch.equal(self.nodes, self.slots)

    @cached_property
    def cells(self) -> Tensor:
        """Each edge's place in the upper triangles of a flat array (count, size, size)."""
        return torch.minimum(*self.index) * self.size + torch.maximum(*self.index) % self.size

    def pad(self, values: Tensor, fill: float = 0) -> Tensor:
        """From a row per node of the whole graph to a row per slot."""
        padded = values.new_full((self.count * self.size, *values.shape[1:]), fill)
        return padded.index_copy(0, self.slots, values.index_select(0, self.nodes))


def make_buckets(index: Tensor, component: Tensor, count: int) -> list[Bucket]:
    """One bucket per power of two, so padding at most doubles a component and buckets are few."""
    if count == 1:
        nodes = arange(len(component), component)
        return [Bucket(component[:1], len(nodes), nodes, nodes, arange(index.shape[1], index), index)]
    sizes = torch.bincount(component, minlength=count)
    size_class = torch.frexp(sizes.float() - 0.5).exponent
    rank = rank_within(component, count)
    buckets = []
    for value in size_class.unique().tolist():
        is_member = size_class == value
        size = int(sizes[is_member].max())
        slot = take(renumber(is_member), component) * size + rank
        inside = take(is_member, component)
        nodes, edges = where(inside), where(take(inside, index[0]))
        ends = take(slot, take(index, edges).view(-1)).view(2, -1)
        buckets.append(Bucket(where(is_member), size, nodes, slot[nodes], edges, ends))
    return buckets
