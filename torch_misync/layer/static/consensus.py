"""From the user's dense tensors, through the stages, to a `Consensus`."""

import math
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError
from ...groups import group_of
from ...groups.base import flatten
from ...groups.series import cosine, split
from ...groups.static import StaticGroup, Tables
from ...inputs.tensors import check_queries, group_of_series
from ...linalg.precision import without_autocast
from ...spectral.weights import NEGLIGIBLE
from ...status import FIXED_STEPS
from ..consensus import NEAR, NEEDS_REFINE, Consensus
from ..density import logit_scale, quadrature, series_at
from ..teaching import Pairs
from .forest import Forest, of_views, on_cycles
from .polish import ascend, polish
from .positions import locate
from .products import identity
from .spectrum import synchronize
from .start import RATING_POWER, rated_start
from .tables import StaticTables

_CONVERGED = 1e-2  # A residual that leaves an error under typical noise: about half a degree.


def _relative(weight: Tensor) -> Tensor:
    """Over the largest of its scene, on which nothing depends."""
    return weight / weight.detach().amax(tuple(range(1, weight.dim())), True).clamp(min=1e-30)


class StaticConsensus(Consensus):
    """The result of a static layer, for B scenes of N views. All but `edge_rot` is computed when it is read."""

    _is_static = True

    def _run_static(
        self,
        tables: StaticTables,
        values: Tensor,
        weight: Tensor,
        order_weight: Tensor | None,
        project: bool,
        refine: bool,
        places: dict[str, Tensor],
    ) -> "StaticConsensus":
        """`values` are rotations, hypotheses or coefficients, as `static_measurements` gives them and `weight`.

        `places` has `edge_translation` and `edge_direction`, if they are given.
        """
        dim = group_of_series(values)[0].dim if values.dim() == 4 else values.shape[-1]
        self._group: StaticGroup = tables.groups[f"SO{dim}"]  # type: ignore[assignment]
        self._quadrature: Tables = tables.quadratures[f"SO{dim}"]  # type: ignore[assignment]
        self._dtype, self._lmax, self._project = values.dtype, tables.lmax, project
        self._phi: list[Tensor] | None = None
        self._polished: Tensor | None = None
        self._blocks: list[Tensor] | None = None
        self._places = places
        self._placed: tuple[Tensor, Tensor] | None = None
        with without_autocast(values):
            share = tables.shares.get(f"SO{dim}", weight) * (1 if order_weight is None else order_weight.to(weight))
            if values.dim() == 4:
                share = share * self._take_series(values.to(weight.dtype), _relative(weight))
            else:
                self._take_rotations(values.to(weight.dtype), _relative(weight), project)
            self._share = (share / share.sum(-1, keepdim=True).clamp(min=1e-30)).expand(weight.shape[0], -1)
            solved = self._refine() if refine else self._maxima()
            self._denoised = torch.where(self._is_solved, solved, self._rot[..., 0])
            self._measured = self._nearest_hypotheses() if values.dim() == 6 else self._rot[..., 0]
            self.edge_rot = self._group.to_matrix(self._denoised).to(self._dtype)
        return self

    @property
    def _joined(self) -> Tensor:
        return self._forest.joined

    @property
    def _is_solved(self) -> Tensor:
        return self._joined & (identity(self._weight) == 0)

    def _take_rotations(self, rot: Tensor, weight: Tensor, project: bool) -> None:
        """One measurement is one hypothesis."""
        if rot.dim() == 5:
            rot, weight = rot[:, :, :, None], weight[..., None]
        self._rot, self._votes, self._weight = self._group.from_matrix(rot, project), weight, weight.sum(3)

    def _take_series(self, series: Tensor, weight: Tensor) -> Tensor:
        """Gives (B, lmax): the orders at which a scene's edges say anything."""
        group, lmax = group_of(self._group.dim), self._lmax
        series = torch.nn.functional.pad(series, (0, group.width(lmax) - series.shape[3]))
        self._blocks, strengths = split([group.effective(x) for x in group.unflatten_irreps(series, lmax)])
        heard = torch.stack([block.detach().abs().amax((3, 4)) > 0 for block in self._blocks]) & (weight > 0)
        self._weight = _relative(weight * strengths.amax(0) * heard.any(0))
        self._strengths = strengths / strengths.amax(0)
        self._rot = self._group.from_step(weight.new_zeros(group.dof, *weight.shape, 1))
        return heard.flatten(2).any(2).T

    def _lifted(self, detach: bool) -> list[tuple[Tensor, Tensor]]:
        """For each order: the edges' blocks (B, N, N, m, m), of a strength up to 1, and their weights."""
        weight = self._weight.detach() if detach else self._weight
        if self._blocks is not None:
            lifted = [(block, weight * self._strengths[k]) for k, block in enumerate(self._blocks)]
            return [(block.detach(), x.detach()) for block, x in lifted] if detach else lifted
        rot, votes = (x.detach() if detach else x for x in (self._rot, self._votes))
        if votes.shape[3] == 1:
            return [(blocks, weight) for blocks in self._group.irreps(rot[..., 0])]
        part = (votes / votes.sum(3, keepdim=True).clamp(min=NEGLIGIBLE))[..., None, None]
        return [((blocks * part).sum(3), weight) for blocks in self._group.irreps(rot)]

    def _synchronize(self, rough: bool = False) -> tuple[list[Tensor], Tensor]:
        """Φ (B, N, m, m) for each order, and their largest residual (B). A `rough` answer is detached."""
        found = [synchronize(blocks, weight, self._forest, rough) for blocks, weight in self._lifted(detach=rough)]
        residuals = torch.stack([residual for _, residual in found], 1)
        return [phi for phi, _ in found], (residuals * (self._share > 0)).amax(1)

    def _weighted(self, phi: list[Tensor]) -> list[Tensor]:
        """Each order's `phi` (B, N, m, m) times its share over m, so that an ideal series peaks at 1."""
        return [x * (self._share[:, k, None, None, None] / x.shape[3]) for k, x in enumerate(phi)]

    def _maxima(self) -> Tensor:
        """Spinors (C, B, N, N) by the paper's method. Each pair is maximised once."""
        self._forest = Forest.shallow(self._weight)
        self._phi, self.residual = self._synchronize()
        i, j, place, forwards = _half_of_pairs(self._weight)
        peaks = self._group.maximum([a[:, i] @ b[:, j].mT for a, b in zip(self._weighted(self._phi), self._phi)])
        peaks = peaks[:, :, place]
        return torch.where(forwards, peaks, self._group.inv(peaks))

    def _refine(self) -> Tensor:
        """Spinors (C, B, N, N)."""
        group, single = self._group, self._blocks is None and self._votes.shape[3] == 1
        start = self._rated_start() if single else self._spectral_start()
        if self._blocks is None:
            self._polished, self.residual, self._fitted = polish(group, self._rot, self._votes, start)
        else:
            lifted, sharpness = self._lifted(detach=False), zip(group.sizes, group.stiffness)
            bound = torch.stack([x * (m * stiffness) for (_, x), (m, stiffness) in zip(lifted, sharpness)]).sum(0)
            series = [block * x[..., None, None] for block, x in lifted]
            self._polished, self.residual = ascend(group, series, bound.clamp(min=NEGLIGIBLE), start)
        return group.between(self._polished)

    def _rated_start(self) -> Tensor:
        """Spinors (C, B, N). The rating enters the weights."""
        start, rating, self._forest = rated_start(self._group, self._rot[..., 0], self._weight)
        self._weight, self._votes = self._weight * rating**RATING_POWER, self._votes * rating[..., None]
        return start

    def _spectral_start(self) -> Tensor:
        """Spinors (C, B, N): a grid point for each view, as seen from its root. Hypotheses are too many to rate."""
        self._forest = Forest.shallow(self._weight)
        phi = self._synchronize(rough=True)[0]
        return self._group.best_grid_point(
            [of_views(a, self._forest.root) @ b.mT for a, b in zip(self._weighted(phi), phi)]
        )

    def _nearest_hypotheses(self) -> Tensor:
        """Set `edge_choice`, and give the spinors (C, B, N, N) of the nearest hypotheses."""
        overlap = (self._rot * self._denoised[..., None]).detach().sum(0).abs() * (self._votes > 0)
        best = overlap.argmax(3)
        self.edge_choice = torch.where(overlap.amax(3) > math.cos(NEAR / 2), best, -1)
        return self._rot.gather(4, best[..., None].expand(*self._denoised.shape, 1))[..., 0]

    def _series(self, weighted: bool = False) -> list[Tensor]:
        """At each order, Φ_i Φ_jᵀ (B, N, N, m, m); zero on the pairs that were not solved, and at idle orders."""
        if self._phi is None:
            self._phi = self._synchronize()[0]
        left = self._weighted(self._phi) if weighted else self._phi
        used = self._is_solved[..., None] & (self._share > 0)[:, None, None]
        pairs = enumerate(zip(left, self._phi))
        return [torch.einsum("biak,bjck->bijac", a, b) * used[..., k, None, None] for k, (a, b) in pairs]

    def _agreement(self, blocks: list[Tensor]) -> Tensor:
        """(B, N, N, lmax), in [-1, 1]: of `blocks` of unit strength with the consensus."""
        return torch.stack([cosine(a, b) for a, b in zip(blocks, self._series())], -1)

    def __repr__(self) -> str:
        return f"Consensus(edges={self._weight.numel()}, lmax={self._lmax}, static=True)"

    def _first_at_identity(self) -> Tensor:
        """(B, N, d, d): the rotations, in the dtype of the work."""
        group, first = self._group, self._joined.to(self._weight.dtype).argmax(2)
        if self._polished is None:
            measured = (self._weight > 0).to(self._weight.dtype)
            phi, _ = synchronize(group.to_matrix(self._denoised), measured, self._forest)
            return group.to_matrix(group.from_matrix(of_views(phi, first) @ phi.mT, project=True))
        origin = self._polished.gather(2, first.expand_as(self._polished))
        return group.to_matrix(group.mul(group.inv(origin), self._polished))

    @property
    def rotations(self) -> Tensor:
        with without_autocast(self._weight):
            return self._first_at_identity().to(self._dtype)

    @property
    def _positions(self) -> tuple[Tensor, Tensor]:
        if self._polished is None:
            raise InputError(NEEDS_REFINE)
        if self._placed is None:
            with without_autocast(self._weight):
                self._placed = self._locate(self._first_at_identity())
        return self._placed

    def _locate(self, rotations: Tensor) -> tuple[Tensor, Tensor]:
        if not self._places:
            return 0 * rotations[..., 0], self._joined[:, 0] & False
        best, chosen = self._fitted.argmax(3, keepdim=True)[..., None], {}
        for name, values in self._places.items():
            values = values.to(rotations.dtype)
            chosen[name] = (
                values if values.dim() == 4 else values.gather(3, best.expand_as(values[:, :, :, :1]))[:, :, :, 0]
            )
        return locate(rotations, self._fitted.sum(3), chosen.get("edge_translation"), chosen.get("edge_direction"))

    @property
    def positions(self) -> Tensor:
        return self._positions[0].to(self._dtype)

    @property
    def node_located(self) -> Tensor:
        return self._positions[1]

    @property
    def window_transform(self) -> Tensor:
        return self.poses.flatten(0, 1)[:0]

    @property
    def edge_features(self) -> Tensor:
        with without_autocast(self._weight):
            return self._agreement(self._blocks or self._group.irreps(self._measured)).to(self._dtype)

    @property
    def edge_confidence(self) -> Tensor:
        with without_autocast(self._weight):
            agreement = self._agreement(self._group.irreps(self._denoised))
            return (agreement * self._share[:, None, None]).sum(-1).clamp(0, 1).to(self._dtype)

    @property
    def edge_irreps(self) -> Tensor:
        with without_autocast(self._weight):
            return flatten(self._series()).to(self._dtype)

    @property
    def irreps(self) -> Any:
        return group_of(self._group.dim).e3nn_irreps(self._lmax)

    @property
    def gaps(self) -> Tensor:
        raise InputError(
            "a static layer finds no eigenvalues, and so has no gaps; read `residual`, or set static=False"
        )

    @property
    def status(self) -> Tensor:
        return torch.where(self.residual < _CONVERGED, 0, FIXED_STEPS)

    def _pairs(self) -> Pairs:
        group, shape, device = self._group, self._weight.shape, self._weight.device
        nodes = torch.arange(shape[0] * shape[1], device=device).reshape(shape[:2])
        scene = torch.arange(shape[0], device=device)[:, None, None]
        i, j, scene = (x.flatten() for x in torch.broadcast_tensors(nodes[:, :, None], nodes[:, None], scene))
        return Pairs(
            torch.stack([i, j]),
            scene,
            (self._votes if self._blocks is None else self._weight[..., None]).flatten(0, 2) > 0,
            lambda mask: on_cycles(mask.reshape(shape)).flatten(),
            lambda x: group.to_matrix(group.from_matrix(x, True)) if self._project else x,
            bool(self._places),
        )

    def log_prob(self, rot: Tensor, temperature: float = 1.0) -> Tensor:
        """As that of `Consensus`. A rotation that is not finite gives 0."""
        group, edges = self._group, tuple(self._weight.shape)
        with without_autocast(self._weight):
            queries = check_queries(rot, edges, group.dim).to(self._weight.dtype)
            known = queries.isfinite().flatten(-2).all(-1)
            spinor = group.from_matrix(torch.where(known[..., None, None], queries, 0), False)
            irreps, logits = flatten(group.irreps(spinor)), flatten(self._series(True)) * logit_scale(temperature)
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
        i, j, place, _ = _half_of_pairs(logits)
        return grid.log_mean_exp(logits[:, i, j].flatten(0, 1)).unflatten(0, (-1, i.shape[0]))[:, place]


def _half_of_pairs(like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For arrays `like` (B, N, N, ...): the ends of about half the pairs; (N, N) the place among those of any pair or
    of its reverse; and (N, N) whether that is the pair itself.

    Each view is paired with the half of the others that follow it on a circle. Unlike a triangle, that can be traced.
    """
    views = like.shape[1]
    view, gaps = (torch.arange(x, device=like.device) for x in (views, views // 2 + 1))
    count = view[-1] + 1
    i, gap = (view[:, None] + 0 * gaps).flatten(), (view - view[:, None]) % count
    place = view[:, None] * (gaps[-1] + 1) + gap
    forwards = (gap < gap.T) | ((gap == gap.T) & (view[:, None] <= view))
    return i, (view[:, None] + gaps).flatten() % count, torch.where(forwards, place, place.T), forwards
