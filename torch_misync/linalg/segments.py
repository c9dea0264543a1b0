"""Reductions over labelled segments of the last axis, and other small tensor helpers."""

from collections.abc import Callable, Iterator
from functools import cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from . import kernels
from .compiled import with_twin

F = TypeVar("F", bound=Callable[..., Any])

_SHORT = 256  # Up to this length a call costs more than its work, so one slow call beats two fast ones.


def constant(build: F) -> F:
    """Cache a function's tensors, built apart from the caller's default device, autocast and inference mode."""

    @cache
    @wraps(build)
    def cached(*args: Any) -> Any:
        with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"), torch.autocast("cpu", enabled=False):
            return build(*args)

    return cast(F, cached)


def arange(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, device=like.device)


def where(mask: Tensor) -> Tensor:
    """Positions of the true entries of a vector."""
    return mask.nonzero().view(-1)


def take(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]` for a vector `index`, several times faster."""
    if values.dim() == 1 or index.shape[0] <= _SHORT:
        return values.index_select(-1, index)
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def per_item(values: Tensor, label: Tensor) -> Tensor:
    """`take`, for a result that only needs to broadcast against the items: a lone value stays as it is."""
    return values if values.shape[-1] == 1 else take(values, label)


def chunks(count: int, size: int) -> Iterator[slice]:
    """Slices that cover `count` items; one empty slice for none."""
    size = max(size, 1)
    return (slice(start, start + size) for start in range(0, max(count, 1), size))


def join(parts: list[Tensor], dim: int = -1) -> Tensor:
    """`torch.cat` that does not copy a lone part."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def _like(label: Tensor, values: Tensor) -> Tensor:
    return label if values.dim() == 1 else label.expand_as(values)


def segment_sum(values: Tensor, label: Tensor, count: int) -> Tensor:
    if count == 1:
        return values.sum(-1, keepdim=True)
    return values.new_zeros(*values.shape[:-1], count).scatter_add_(-1, _like(label, values), values)


def segment_mean(values: Tensor, label: Tensor, count: int) -> Tensor:
    """Zero for an empty segment."""
    size = max(label.shape[0], 1) if count == 1 else segment_sum(torch.ones_like(label), label, count).clamp(min=1)
    return segment_sum(values, label, count) / size


def weighted_mean(values: Tensor, weight: Tensor, label: Tensor, count: int, empty: float = torch.nan) -> Tensor:
    """The mean of `values` (K) under `weight` (K) for each of `count` labels; `empty` without weight."""
    total = segment_sum(weight, label, count)
    mean = segment_sum((values * weight).nan_to_num(0), label, count) / total.masked_fill(total == 0, 1)
    return mean.masked_fill(total == 0, empty)


def segment_max(values: Tensor, label: Tensor, count: int, empty: float = 0) -> Tensor:
    if count == 1 and values.shape[-1]:
        return values.amax(-1, keepdim=True)
    out = values.new_full((*values.shape[:-1], count), empty)
    return out.scatter_reduce_(-1, _like(label, values), values, "amax", include_self=False)


def segment_any(mask: Tensor, label: Tensor, count: int) -> Tensor:
    return mask.any(-1, keepdim=True) if count == 1 else segment_sum(mask.long(), label, count) > 0


def segment_argmax(values: Tensor, label: Tensor, count: int) -> Tensor:
    """Position of each segment's largest value; the last one among equals, -1 for an empty segment."""
    best = where(values == take(segment_max(values, label, count), label))
    return segment_max(best, label[best], count, empty=-1)


def segment_quantile(values: Tensor, label: Tensor, count: int, share: float) -> Tensor:
    """The value of each segment that `share` (under 1) of its values lie below; NaN for an empty segment."""
    if count == 1 and values.shape[0] and values.is_cpu:  # On CUDA, deterministic mode may refuse `kthvalue`.
        return values.kthvalue(int(share * values.shape[0]) + 1, keepdim=True).values
    order = values.argsort()
    ordered = torch.cat([values[order[label[order].argsort(stable=True)]], values.new_full((1,), torch.nan)])
    sizes = torch.bincount(label, minlength=count)
    return ordered[torch.where(sizes > 0, starts(sizes) + (share * sizes.double()).long(), len(values))]


def fill_with_median(values: Tensor, label: Tensor, count: int) -> Tensor:
    """`values` with each NaN replaced by the median of its segment's others, or by 1 if there are none."""
    known = ~values.isnan()
    median = segment_quantile(values[known], label[known], count, 0.5).nan_to_num(1)
    return torch.where(known, values, take(median, label))


def starts(sizes: Tensor) -> Tensor:
    """Where each of consecutive runs of these sizes begins."""
    return sizes.cumsum(0) - sizes


@with_twin(kernels.stable_order)
def stable_order(keys: Tensor) -> Tensor:
    """The order that sorts a vector of integers, none negative, and keeps equal ones as they are."""
    return keys.argsort(stable=True)


@with_twin(kernels.expand_runs)
def expand_runs(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """For consecutive runs of these sizes, each item's run and its rank in that run."""
    run = torch.repeat_interleave(sizes)
    return run, arange(len(run), run) - take(starts(sizes), run)


def rank_within(label: Tensor, count: int) -> Tensor:
    """How many earlier items have each item's label."""
    if count == 1:
        return arange(len(label), label)
    ordered, order = label.sort(stable=True)
    rank = arange(len(label), label) - take(starts(torch.bincount(label, minlength=count)), ordered)
    return torch.empty_like(rank).scatter_(0, order, rank)


def renumber(keep: Tensor) -> Tensor:
    """The position of each kept item among the kept."""
    return keep.cumsum(0) - 1


@with_twin(kernels.scramble)
def scramble(key: Tensor, salt: int = 0) -> Tensor:
    """A fixed pseudo-random integer in [0, 2³¹) per key. It stands in for a generator, on any device."""
    mask = 2**31 - 1
    key = (key + 0x3C6EF372 * (salt + 1)) & mask
    for factor in (0x2C1B3C6D, 0x297A2D39):
        key = ((key ^ (key >> 15)) * factor) & mask
    return key ^ (key >> 15)


def random_signs(count: int, like: Tensor, salt: int = 0) -> Tensor:
    """Fixed pseudo-random rows (count, K) for a vector `like` (K); at most 24."""
    bits = scramble(arange(len(like), like), salt)
    return (bits.int() >> arange(count, bits).int()[:, None]).bitwise_and_(1).to(like.dtype).mul_(2).sub_(1)
