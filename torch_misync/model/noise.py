"""The noise model, one per graph: a mixture of inliers and outliers.

An inlier has a Student-t error. An outlier is a uniform rotation, or a *near miss*: real matchers often fail by a few
degrees to a few tens. With those in the model, the fit finds the sharp peak of the inliers, however small their share,
instead of one wide bump over both.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..groups import Space
from ..linalg import kernels
from ..linalg.compiled import with_twin
from ..linalg.segments import chunks, constant, join, segment_sum, take, where

_LARGEST_SIGMA = math.radians(40)  # Wider noise cannot be told from uniform rotations.
_SIGMA_STEPS = 56  # Of 2^¼ each, down to 0.003°.
SMALLEST_SIGMA = _LARGEST_SIGMA / 2 ** ((_SIGMA_STEPS - 1) / 4)  # Cycles that close tighter may be of copied edges.
_TAILS = (1.0, 2.0, 4.0, 8.0, 32.0)  # Student's ν, from Cauchy to nearly Gaussian.
_LOG_ODDS = tuple(range(-9, 7))  # Of right over wrong. A cycle is right far less often than an edge.
_NEAR_MISS_SHARES = (0.0, 0.3, 0.8)  # Of the wrong edges, those that crowd near the truth.
_NEAR_MISS_ANGLE = math.radians(5)  # Above this, near misses are spread evenly over the angle's logarithm.
# A fit wider than _WIDE_SIGMA gives way to a peak that is _SHARPER times narrower, if that adds this log-likelihood.
_WIDE_SIGMA, _SHARPER, SHARP_PEAK_LEAD = math.radians(4), 5, 25
_SHARP_PEAK_TAIL, _SHARP_PEAK_ODDS = 2.0, (-6, 0)  # The peaks that are tried.
_COPIED_SHARE = 0.02  # Allowed to fit exactly in every model, lest copied edges pass for the only right ones.
# The log-prior decides among models that few residuals cannot tell apart. It prefers light tails, right edges,
# noise of about a degree, and uniform wrong edges.
_PRIOR_PER_LOG_TAIL = 0.3
_PRIOR_PER_LOG_SHARE = 0.5
_PRIOR_PER_LOG_SIGMA = -0.01
_PRIOR_OF_NEAR_MISSES = -4.0
# Heavy tails, taken at their word, let a few lucky edges pin each node. The final fit multiplies the variance by
# 1 + _WIDENING / ν, up to _MOST_WIDENING.
_WIDENING, _MOST_WIDENING = 4, 3
# An edge is no inlier if it is this far off, and also this many ν σ² out, where a heavy tail all but ignores it.
_IGNORED_ANGLE, _IGNORED_VARIANCES = math.radians(5), 300
ELSEWHERE = math.radians(10)  # Rotations closer than this count as the same answer, whatever the noise.
OWN_NOISE = 4  # Priors, or a window, with this many times the usual variance need a noise of their own.
MEDIAN_SQUARES = (0.455, 1.386, 2.366)  # The medians of χ² with 1, 2 and 3 degrees of freedom.
_NOISE_REACH = 6  # An edge is half satisfied at about (dof + this) σ².

# Models are fitted on a grid. That finds the best one in one product, and keeps it constant under
# small changes of the input, so the solution's gradient need not pass through the fit.
_RATIO = 2**0.25  # Between neighbouring values of σ, and between the bins of the chord √misfit.
_BINS = 64
NO_MISS = 1e-4  # A smaller miss, in radians or typical lengths, is as good as none. The first bin holds them all.


def on_grid(value: Tensor) -> Tensor:
    """`value` in quarters, so that small changes of the input do not move it, and gradients need not pass through."""
    return (4 * value).round() / 4


@dataclass(frozen=True)
class Noise:
    """Each field has one entry per graph, or after `at` one per item."""

    space: Space
    variance: Tensor  # Per axis, in rad².
    tail: Tensor  # Student's ν.
    log_odds: Tensor  # The log of right over wrong.
    near_share: Tensor  # Of the wrong ones, the near misses.

    @property
    def _fields(self) -> tuple[Tensor, ...]:
        """The tensors, in the constructor's order."""
        return self.variance, self.tail, self.log_odds, self.near_share

    def at(self, label: Tensor, relative_variance: Tensor | float = 1.0) -> "Noise":
        """The model of K items in the graphs `label` (K), whose variance is `relative_variance` times their graph's."""
        model = self if len(self.variance) == 1 else Noise(self.space, *(take(x, label) for x in self._fields))
        return replace(model, variance=model.variance * relative_variance)

    def where(self, keep: Tensor, other: "Noise") -> "Noise":
        """This model for the graphs in the mask `keep` (G), and `other` for the rest."""
        return Noise(self.space, *(torch.where(keep, *pair) for pair in zip(self._fields, other._fields)))

    def scatter(self, chosen: Tensor, part: "Noise") -> "Noise":
        """With the models of `part` in place of those of the graphs in the mask `chosen` (G)."""
        return Noise(self.space, *(mine.masked_scatter(chosen, new) for mine, new in zip(self._fields, part._fields)))

    def widened(self) -> "Noise":
        """The model for the final fit, whose variance is larger the heavier its tail."""
        return replace(self, variance=self.variance * (1 + _WIDENING / self.tail).clamp(max=_MOST_WIDENING))

    def select(self, chosen: Tensor) -> "Noise":
        """The models of the graphs in the mask `chosen` (G)."""
        return Noise(self.space, *(x[chosen] for x in self._fields))

    def nearly_gaussian(self, variance: Tensor) -> "Noise":
        """With this `variance`, and the lightest tail."""
        return replace(self, variance=variance, tail=torch.full_like(variance, _TAILS[-1]))

    @property
    def is_heavy(self) -> Tensor:
        """Whether the tail is so heavy that an error has no finite fourth moment."""
        return self.tail <= 4

    @property
    def reach(self) -> Tensor:
        """The misfit within which most inliers lie."""
        return self.variance * (self.space.dof + _NOISE_REACH)

    @cached_property
    def peak(self) -> Tensor:
        """`log_density` at no misfit."""
        half = self.space.dof / 2
        shape = torch.lgamma(self.tail / 2 + half) - torch.lgamma(self.tail / 2) + math.log(self.space.volume)
        return shape - half * (math.pi * self.tail * self.variance).log()

    @cached_property
    def _student(self) -> tuple[Tensor, Tensor]:
        """ν σ², and ν + dof."""
        return self.tail * self.variance, self.tail + self.space.dof

    @cached_property
    def _wrong(self) -> tuple[Tensor, Tensor] | None:
        """A wrong edge's density is the first plus the second times `_near_miss_shape`; None if it is uniform."""
        return (1 - self.near_share, self.near_share / _near_miss_total(self.space)) if self.near_share.any() else None

    def log_density(self, misfit: Tensor) -> Tensor:
        """The logarithm of an inlier's density at `misfit`, over that of a uniform rotation.

        It is `peak` − (ν + dof) / 2 · log(1 + misfit / (ν σ²)).
        """
        width, power = self._student
        return torch.addcmul(self.peak, power, (misfit / width).log1p(), value=-0.5)

    def log_ratio(self, misfit: Tensor) -> Tensor:
        """The log-likelihood ratio of inlier over outlier at `misfit`."""
        if self._wrong is None:
            return self.log_density(misfit)
        return self.log_density(misfit) - torch.addcmul(*self._wrong, _near_miss_shape(self.space, misfit)).log()

    def inlier_probability(self, misfit: Tensor) -> Tensor:
        """The posterior probability that an edge with this `misfit` is an inlier."""
        return torch.sigmoid(self.log_odds + self.log_ratio(misfit))

    def accepts(self, misfit: Tensor) -> Tensor:
        """Whether an edge with this `misfit` is likelier an inlier than not, and not lost far out in a heavy tail."""
        ignored = (_IGNORED_VARIANCES * self.tail * self.variance).clamp(min=_IGNORED_ANGLE**2)
        return (self.inlier_probability(misfit) > 0.5) & (misfit < ignored)

    def weight(self, misfit: Tensor) -> Tensor:
        """The IRLS weight at `misfit`: Student's, (ν + dof) / (ν σ² + misfit), times the inlier probability."""
        width, power = self._student
        return self.inlier_probability(misfit) * power / (width + misfit)


def _near_miss_shape(space: Space, misfit: Tensor) -> Tensor:
    """A near miss's unnormalised density at `misfit`, which spreads it evenly over the angle's logarithm."""
    return (misfit + _NEAR_MISS_ANGLE**2).rsqrt() ** space.dof


@constant
def _near_miss_total(space: Space) -> float:
    """The mean of `_near_miss_shape` over uniform elements of `space`."""
    angle = (torch.arange(4096, dtype=torch.float64) + 0.5) * (math.pi / 4096)
    return float((_near_miss_shape(space, 2 - 2 * angle.cos()) * space.angle_density(angle)).mean() * math.pi)


def _chords(first_bin: int) -> Tensor:
    """(bins, 1): the middles of the histogram's bins of √misfit, from `first_bin` on."""
    return NO_MISS * _RATIO ** (torch.arange(first_bin, _BINS, dtype=torch.float64)[:, None] - 0.5)


def _right_bins(space: Space, sigma: Tensor, tail: Tensor) -> Tensor:
    """(bins, M): each bin's probability under M Student-t models with the scales `sigma` and the ν `tail`."""
    chord = _chords(-_BINS)
    mass = chord**space.dof * (1 + (chord / sigma).square() / tail) ** (-(tail + space.dof) / 2)
    mass[_BINS] += mass[:_BINS].sum(0)
    return mass[_BINS:] / mass[_BINS:].sum(0)


def _uniform_bins(space: Space) -> Tensor:
    """(bins, 1): each bin's probability under uniform rotations."""
    chord = _chords(0)
    edges = 2 * (chord * _RATIO**0.5 / 2).clamp(max=1).asin()
    width = edges.diff(dim=0, prepend=edges.new_zeros(1, 1))
    mass = width * space.angle_density(edges - width / 2)
    # A little is kept for misfits that scaling has pushed past a half turn.
    return 0.999 * mass / mass.sum() + 0.001 * (chord > 1) / (chord > 1).sum()


class _Models(NamedTuple):
    """The M models of the grid."""

    parameters: Tensor  # (4, M): the fields of `Noise`.
    log_ratio: Tensor  # (bins, M): each bin's log-probability, less that under pure noise.
    log_prior: Tensor  # (M)
    uniform: Tensor  # (bins, 1): each bin's probability under pure noise.
    peaks: Tensor  # (P): the models that are tried as sharp peaks,
    peak_bins: Tensor  # (bins, P): and each bin's probability under their right edges alone.


@constant
def _models(space: Space, dtype: torch.dtype, device: torch.device) -> _Models:
    """The grid of all models that `fit_noise` chooses from."""
    sigma = _LARGEST_SIGMA / _RATIO ** torch.arange(_SIGMA_STEPS, dtype=torch.float64)
    axes = _TAILS, _LOG_ODDS, _NEAR_MISS_SHARES
    sigma, tail, log_odds, near_share = torch.cartesian_prod(sigma, *map(sigma.new_tensor, axes)).T
    uniform = _uniform_bins(space)
    near = uniform * _near_miss_shape(space, _chords(0).square())
    wrong = torch.lerp(uniform, near / near.sum(), near_share)
    right = _right_bins(space, sigma, tail)
    mixed = torch.lerp(wrong, right, log_odds.sigmoid())
    mixed[0] += _COPIED_SHARE
    uniform[0] += _COPIED_SHARE
    prior = (
        _PRIOR_PER_LOG_TAIL * tail.log()
        + _PRIOR_PER_LOG_SHARE * log_odds.sigmoid().log()
        + _PRIOR_PER_LOG_SIGMA * sigma.rad2deg().log().abs()
        + _PRIOR_OF_NEAR_MISSES * (near_share > 0)
    )
    shares = (log_odds > _SHARP_PEAK_ODDS[0]) & (log_odds < _SHARP_PEAK_ODDS[1])
    peaks = where(shares & (tail == _SHARP_PEAK_TAIL) & (near_share == near_share.max()))
    parameters = torch.stack([sigma.square(), tail, log_odds, near_share])
    tables = parameters, (mixed / uniform).log(), prior, uniform, peaks, right[:, peaks]
    return _Models(*(x.to(device, dtype if x.is_floating_point() else None) for x in tables))


def _sharper_peak(models: _Models, histogram: Tensor, best: Tensor) -> Tensor:
    """(G): the model of a much sharper peak where one stands out in `histogram` (G, bins); else `best` (G).

    Outliers can form a bump of their own that outweighs the inliers, and the likeliest model then fits that.
    """
    variance, peaks = models.parameters[0], models.peaks
    background = (take(models.log_ratio, best).exp() * models.uniform).T[..., None]
    gain = (models.parameters[2, peaks].sigmoid() * (models.peak_bins / background - 1)).log1p()
    log_factor = (histogram[:, None, 1:] @ gain[:, 1:])[:, 0]  # The first bin may hold copied edges.
    log_factor, choice = log_factor.masked_fill(variance[peaks] > variance[best, None] / _SHARPER**2, 0).max(1)
    return torch.where(log_factor > SHARP_PEAK_LEAD, peaks[choice], best)


@with_twin(kernels.best_column)
def best_column(weights: Tensor, table: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """For each row of `weights` @ `table` + `offset`: its largest value, and the column of that."""
    found = [torch.addmm(offset, weights[part], table).max(1) for part in chunks(len(weights), 128)]
    return join([x.values for x in found]), join([x.indices for x in found])


def fit_noise(
    space: Space, misfit: Tensor, relative_variance: Tensor, count: Tensor, label: Tensor, num_graphs: int
) -> tuple[Noise, Tensor]:
    """Each graph's most probable model on the grid, and (G) its log-likelihood ratio against pure noise.

    Args:
        space: What the errors lie in.
        misfit: (K): the observations.
        relative_variance: (K): each one's variance, over that of its graph's model.
        count: (K): each one's weight.
        label: (K): each one's graph, of `num_graphs`.
    """
    # Misfits beyond 60° are those of wrong edges, whose law has no scale.
    misfit = torch.where(misfit < 1, misfit / relative_variance, misfit)
    models = _models(space, misfit.dtype, misfit.device)
    place = misfit.clamp_(min=1e-3 * NO_MISS**2).log_().sub_(2 * math.log(NO_MISS))
    place = place.div_(2 * math.log(_RATIO)).ceil_().clamp_(0, _BINS - 1).long().add_(label, alpha=_BINS)
    histogram = segment_sum(count, place, num_graphs * _BINS).view(num_graphs, _BINS)
    log_factor, best = best_column(histogram, models.log_ratio, models.log_prior)
    wide = where(take(models.parameters[0], best) > _WIDE_SIGMA**2)
    for part in wide.split(128) if len(wide) else ():
        best[part] = _sharper_peak(models, histogram[part], best[part])
    return Noise(space, *take(models.parameters, best)), log_factor


def rounded(values: Tensor) -> Tensor:
    """Positive `values`, with their logarithms `on_grid`."""
    return on_grid(values.log2()).exp2()
