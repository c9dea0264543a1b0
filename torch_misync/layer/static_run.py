"""`static=True`: from the user's dense tensors, through static.py, to a `Consensus`."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..groups import GROUPS, group_of
from ..groups.static import StaticGroup, Tables
from ..inputs.tensors import check_queries
from ..losses import fourier_weights
from ..spectral import Settings
from ..spectral.weights import LEAST_ORDER_WEIGHT, order_shares
from .consensus import Consensus
from .density import logit_scale, quadrature, series_at
from .static import SPECTRAL_POWER, anchors, connected, polish, rate, synchronize

_CONVERGED = 1e-2  # A residual that leaves an error under typical noise: about half a degree.


def _without_autocast(like: Tensor) -> AbstractContextManager[Any]:
    return nullcontext() if like.is_meta else torch.autocast(like.device.type, enabled=False)


class StaticTables(torch.nn.Module):
    """All constants of a static layer with these `settings`. The dimension shows only with the input."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.lmax, exact = settings.lmax, torch.empty(0, dtype=torch.float64, device="cpu")
        self.groups = torch.nn.ModuleDict({f"SO{dim}": StaticGroup(dim, self.lmax) for dim in GROUPS})
        self.quadratures, shares = torch.nn.ModuleDict(), {}
        for dim, group in GROUPS.items():
            self.quadratures[f"SO{dim}"] = Tables(**quadrature(group, self.lmax, 1, exact)._asdict())
            weights = fourier_weights(settings.loss, self.lmax, scale=settings.scale, dim=dim)  # type: ignore[arg-type]
            active = weights > LEAST_ORDER_WEIGHT * weights.max()
            shares[f"SO{dim}"] = order_shares(group, settings, active[:, None], exact)[:, 0]
        self.shares = Tables(**shares)

    def __repr__(self) -> str:
        return "StaticTables()"


class StaticConsensus(Consensus):
    """The result of a static layer, for B scenes of N views. All but `edge_rot` is computed when it is read."""

    residual: Tensor
    """(B): with `refine` the largest turn of the last step, in radians, and else that of the eigenvectors."""

    def __init__(
        self,
        tables: StaticTables,
        rot: Tensor,
        weight: Tensor,
        order_weight: Tensor | None,
        project: bool,
        refine: bool,
    ) -> None:
        """`rot` (B, N, N, d, d) is finite, and `weight` (B, N, N) is finite and 0 on the pairs that do not count."""
        name, self._dtype, self._lmax = f"SO{rot.shape[-1]}", rot.dtype, tables.lmax
        self._group: StaticGroup = tables.groups[name]  # type: ignore[assignment]
        self._quadrature: Tables = tables.quadratures[name]  # type: ignore[assignment]
        self._phi: list[Tensor] | None = None
        self._polished: Tensor | None = None
        with _without_autocast(rot):
            group, weight = self._group, weight / weight.detach().amax((1, 2), True).clamp(min=1e-30)
            share = tables.shares.get(name, weight) * (1 if order_weight is None else order_weight.to(weight))
            self._share, self._measured = share / share.sum(), group.from_matrix(rot.to(weight.dtype), project)
            self._joined, self._weight = connected(weight), weight
            self._upper = torch.ones_like(self._joined[:1]).triu(1)
            self._is_solved = self._joined & (self._upper | self._upper.mT)
            solved = self._refine(weight) if refine else self._maxima()
            self._denoised = torch.where(self._is_solved, solved, self._measured)
            self.edge_rot = group.to_matrix(self._denoised).to(self._dtype)

    def _synchronize(self, rot: Tensor, weight: Tensor, rough: bool = False) -> tuple[list[Tensor], Tensor]:
        """Φ (B, N, m, m) for each order, and the largest residual (B) of the orders that count."""
        anchor = anchors(weight, self._joined)
        found = [synchronize(blocks, weight, anchor, rough) for blocks in self._group.irreps(rot)]
        residuals = torch.stack([residual for _, residual in found], 1)
        return [phi for phi, _ in found], (residuals * (self._share > 0)).amax(1)

    def _weighted(self, blocks: list[Tensor]) -> list[Tensor]:
        """Each order's `blocks` (..., m, m) times its share over m, so that an ideal series peaks at 1."""
        return [block * (self._share[k] / block.shape[-1]) for k, block in enumerate(blocks)]

    def _maxima(self) -> Tensor:
        """Spinors (C, B, N, N) by the paper's method. Each pair is maximised once."""
        self._phi, self.residual = self._synchronize(self._measured, self._weight)
        i, j, place = _pairs(self._weight)
        peaks = self._group.maximum([a[:, i] @ b[:, j].mT for a, b in zip(self._weighted(self._phi), self._phi)])
        peaks = peaks[:, :, place]
        return torch.where(self._upper, peaks, self._group.inv(peaks))

    def _refine(self, weight: Tensor) -> Tensor:
        """Spinors (C, B, N, N). The start is a grid point for each view, as seen from its anchor."""
        group, rating = self._group, rate(self._group, self._measured, weight)
        self._weight = weight * rating**SPECTRAL_POWER
        phi, _ = self._synchronize(self._measured.detach(), self._weight.detach(), rough=True)
        anchor = anchors(self._weight, self._joined)
        start = group.best_grid_point([_of_views(a, anchor) @ b.mT for a, b in zip(self._weighted(phi), phi)])
        self._polished, self.residual = polish(group, self._measured, weight * rating, start)
        return group.between(self._polished)

    def _series(self) -> list[Tensor]:
        """At each order, Φ_i Φ_jᵀ (B, N, N, m, m); zero on the pairs that were not solved."""
        if self._phi is None:
            self._phi = self._synchronize(self._measured, self._weight)[0]
        used = self._is_solved[..., None, None]
        return [torch.einsum("biak,bjck->bijac", x, x) * (used & (self._share[k] > 0)) for k, x in enumerate(self._phi)]

    def _agreement(self, spinor: Tensor) -> Tensor:
        """(B, N, N, lmax): ⟨D^ℓ(g), Φ_i Φ_jᵀ⟩ / m."""
        pairs = zip(self._group.irreps(spinor), self._series())
        return torch.stack([(at * block).sum((-2, -1)) / block.shape[-1] for at, block in pairs], -1)

    def __repr__(self) -> str:
        return f"Consensus(edges={self._weight.numel()}, lmax={self._lmax}, static=True)"

    @property
    def rotations(self) -> Tensor:
        group, first = self._group, self._joined.to(self._weight.dtype).argmax(2)
        with _without_autocast(first):
            if self._polished is None:
                measured = (self._weight > 0).to(self._weight.dtype)
                phi, _ = synchronize(group.to_matrix(self._denoised), measured, first, rough=False)
                spinor = group.from_matrix(_of_views(phi, first) @ phi.mT, project=True)
            else:
                spinor = group.mul(group.inv(self._polished.gather(2, first.expand_as(self._polished))), self._polished)
            return group.to_matrix(spinor).to(self._dtype)

    @property
    def edge_features(self) -> Tensor:
        with _without_autocast(self._weight):
            return self._agreement(self._measured).to(self._dtype)

    @property
    def edge_confidence(self) -> Tensor:
        with _without_autocast(self._weight):
            return (self._agreement(self._denoised) * self._share).sum(-1).clamp(0, 1).to(self._dtype)

    @property
    def edge_irreps(self) -> Tensor:
        with _without_autocast(self._weight):
            return torch.cat([block.flatten(-2) for block in self._series()], -1).to(self._dtype)

    @property
    def irreps(self) -> Any:
        return group_of(self._group.dim).e3nn_irreps(self._lmax)

    @property
    def gaps(self) -> Tensor:
        raise InputError(
            "a static layer finds no eigenvalues, and so has no gaps; read `residual`, or set static=False"
        )

    @property
    def converged(self) -> Tensor:
        return self.residual < _CONVERGED

    def log_prob(self, rot: Tensor, temperature: float = 1.0) -> Tensor:
        """As that of `Consensus`. A rotation that is not finite gives 0."""
        group, edges = self._group, tuple(self._weight.shape)
        with _without_autocast(self._weight):
            queries = check_queries(rot, edges, group.dim).to(self._weight.dtype)
            known = queries.isfinite().flatten(-2).all(-1)
            spinor = group.from_matrix(torch.where(known[..., None, None], queries, 0), False)
            irreps, logits = (
                torch.cat([block.flatten(-2) for block in blocks], -1)
                for blocks in (group.irreps(spinor), self._weighted(self._series()))
            )
            logits = logits * logit_scale(temperature)
            found = series_at(logits.flatten(0, 2), irreps) - self._log_totals(logits, temperature).flatten()[:, None]
            found = found * (known & self._is_solved.flatten()[:, None])
            return found.reshape(*edges, *rot.shape[3:-2]).to(self._dtype)

    def _log_totals(self, logits: Tensor, temperature: float) -> Tensor:
        """(B, N, N): the normalisers of `logits` (B, N, N, Σ m²). A pair and its reverse share theirs."""
        if temperature >= 1:
            grid = self._quadrature.grid(logits)
        elif torch.compiler.is_compiling():
            raise InputError("a temperature under 1 needs a finer grid, which cannot be built while compiling")
        else:
            grid = quadrature(group_of(self._group.dim), self._lmax, temperature, logits)
        i, j, place = _pairs(logits)
        return grid.log_mean_exp(logits[:, i, j].flatten(0, 1)).unflatten(0, (-1, i.shape[0]))[:, place]


def _pairs(like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For arrays `like` (B, N, N, ...): the ends i ≤ j of each pair, and (N, N) the place of any pair among those."""
    views = like.shape[1]
    i, j = torch.triu_indices(views, views, device=like.device)
    place = i.new_zeros(views, views).index_put((i, j), torch.arange(i.shape[0], device=like.device))
    return i, j, torch.maximum(place, place.mT)


def _of_views(blocks: Tensor, view: Tensor) -> Tensor:
    """For each view, the entry of `blocks` (B, N, m, m) that `view` (B, N) names."""
    return blocks.gather(1, view[..., None, None].expand_as(blocks))
