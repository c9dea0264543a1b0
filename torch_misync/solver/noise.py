"""The noise model: Student-t errors on right edges, uniform rotations on wrong ones. One model per graph."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..groups import Group
from ..linalg.segments import chunks, constant, join, segment_sum, take

# Models are fitted on a grid. That finds the best one in one product, and keeps it constant under
# small changes of the input, so the solution's gradient need not pass through the fit.
_RATIO = 2**0.25
_LARGEST_SIGMA = math.radians(40)
_SIGMAS = 56  # Down to 0.003°.
_BINS = 64
_SMALLEST_BIN = 1e-4  # Holds every smaller angle too.
_TAILS = (1.0, 2.0, 4.0, 8.0, 32.0)
_ODDS = tuple(range(-9, 7))


@dataclass(frozen=True)
class Noise:
    """Each field has one entry per graph, or after `at` one per item."""

    group: Group
    variance: Tensor  # Per axis, in rad².
    tail: Tensor  # Student's ν.
    odds: Tensor  # The log of right over wrong.

    def at(self, label: Tensor, spread: Tensor | float = 1.0) -> "Noise":
        """The model of items in graphs `label` whose variance is `spread` times their graph's."""
        if len(self.variance) == 1:
            return replace(self, variance=self.variance * spread)
        return Noise(self.group, take(self.variance, label) * spread, take(self.tail, label), take(self.odds, label))

    def where(self, keep: Tensor, other: "Noise") -> "Noise":
        fields = zip((self.variance, self.tail, self.odds), (other.variance, other.tail, other.odds))
        return Noise(self.group, *(torch.where(keep, mine, theirs) for mine, theirs in fields))

    def scatter(self, chosen: Tensor, part: "Noise") -> "Noise":
        """With `part` in place of the graphs in a mask."""
        fields = zip((self.variance, self.tail, self.odds), (part.variance, part.tail, part.odds))
        return Noise(self.group, *(mine.masked_scatter(chosen, theirs) for mine, theirs in fields))

    def widened(self) -> "Noise":
        """The model for the final fit. Heavy tails, taken at their word, let a few lucky edges pin each node."""
        return replace(self, variance=self.variance * (1 + 4 / self.tail).clamp(max=3))

    @cached_property
    def peak(self) -> Tensor:
        """`log_ratio` at no misfit."""
        half = self.group.dof / 2
        shape = torch.lgamma(self.tail / 2 + half) - torch.lgamma(self.tail / 2) + math.log(self.group.volume)
        return shape - half * (math.pi * self.tail * self.variance).log()

    def log_ratio(self, misfit: Tensor) -> Tensor:
        """How much likelier this misfit is on a right edge than on a wrong one."""
        return self.peak - (self.tail + self.group.dof) / 2 * (misfit / (self.tail * self.variance)).log1p()

    def belief(self, misfit: Tensor) -> Tensor:
        """The probability that an edge with this misfit is right."""
        return torch.sigmoid(self.odds + self.log_ratio(misfit))

    def gain(self, misfit: Tensor) -> Tensor:
        """The log-likelihood, over that of a wrong edge."""
        return torch.nn.functional.softplus(self.odds + self.log_ratio(misfit))

    def weight(self, misfit: Tensor) -> Tensor:
        """The slope of −2 · `gain`."""
        return self.belief(misfit) * (self.tail + self.group.dof) / (self.tail * self.variance + misfit)


@constant
def _models(group: Group, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Parameters (3, M), each bin's log-probability (bins, M) less that under pure noise, and log-priors (M)."""
    sigma = _LARGEST_SIGMA / _RATIO ** torch.arange(_SIGMAS, dtype=torch.float64)
    sigma, tail, odds = torch.cartesian_prod(sigma, sigma.new_tensor(_TAILS), sigma.new_tensor(_ODDS)).T
    below = 48
    chord = _SMALLEST_BIN * _RATIO ** (torch.arange(-below, _BINS, dtype=torch.float64)[:, None] - 0.5)
    right = chord**group.dof * (1 + (chord / sigma).square() / tail) ** (-(tail + group.dof) / 2)
    right[below] += right[:below].sum(0)
    chord, right = chord[below:], right[below:]
    edges = 2 * (chord * _RATIO**0.5 / 2).clamp(max=1).asin()
    width = edges.diff(dim=0, prepend=edges.new_zeros(1, 1))
    wrong = width * group.angle_density(edges - width / 2)
    # A little is kept for misfits that scaling has pushed past a half turn.
    wrong = 0.999 * wrong / wrong.sum() + 0.001 * (chord > 1) / (chord > 1).sum()
    mixed = torch.lerp(wrong, right / right.sum(0), odds.sigmoid())
    # Copied edges close their cycles exactly. Every model allows for some, lest they pass for the only right ones.
    mixed[0] += 0.02
    wrong[0] += 0.02
    prior = 0.3 * tail.log() + 0.5 * odds.sigmoid().log() - 0.01 * (sigma / math.radians(1)).log().abs()
    tables = torch.stack([sigma.square(), tail, odds]), (mixed / wrong).log(), prior
    return tuple(table.to(device, dtype) for table in tables)  # type: ignore[return-value]


def fit_noise(
    group: Group, misfit: Tensor, spread: Tensor, count: Tensor, label: Tensor, num_graphs: int
) -> tuple[Noise, Tensor]:
    """The likeliest model of misfits of relative variance `spread`, seen `count` times, and its lead over chance."""
    # Misfits beyond 60° are those of wrong edges, whose law has no scale.
    misfit = torch.where(misfit < 1, misfit / spread, misfit)
    parameters, table, prior = _models(group, misfit.dtype, misfit.device)
    place = (misfit / _SMALLEST_BIN**2).clamp(min=1e-3).log() / (2 * math.log(_RATIO))
    place = place.ceil().clamp(0, _BINS - 1).long() + label * _BINS
    histogram = segment_sum(count, place, num_graphs * _BINS).view(num_graphs, _BINS)
    best = [torch.addmm(prior, histogram[part], table).max(1) for part in chunks(num_graphs, 256)]
    return Noise(group, *take(parameters, join([b.indices for b in best]))), join([b.values for b in best])
