"""A group's operations as a module, whose methods every program transform can follow.

Spinors are (C, ...), with any further axes. Their products are written out, not left to `matmul`, so that TF32
cannot round them.
"""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.derivatives import in_transform
from ..linalg.segments import constant
from . import Group, group_of
from .base import flatten
from .grid import Grid, make_grid, search_spacing
from .maximum import derivative_table, solve_floored

_SQUARINGS = 7  # For any matrix: enough unless its two nearest rotations are within a few percent of a tie.
_POWER_STEPS = 2  # For a matrix that is a rotation up to rounding.
_NEWTON_STEPS, _DIFFERENTIATED_STEPS = 5, 2  # From a grid point to a peak. Two give exact second derivatives.


@constant
def _polynomial(group: Group, order: int) -> tuple[Tensor, Tensor]:
    """The irrep as a polynomial of degree 2 `order` in the spinor.

    Gives (2, M) for each monomial the places of its factors among those of order − 1 and of order 1, and (m², M) the
    coefficients.
    """
    terms, lower, first = (
        list(combinations_with_replacement(range(1 + group.dof), 2 * k)) for k in (order, order - 1, 1)
    )
    factors = torch.tensor([[lower.index(term[:-2]), first.index(term[-2:])] for term in terms]).T
    spinor = group.uniform(3 * len(terms), torch.Generator().manual_seed(0))
    monomials, irrep = spinor[torch.tensor(terms)].prod(1).T, group.evaluate_irreps(spinor, order)[-1].flatten(1)
    return factors, torch.linalg.lstsq(monomials, irrep, driver="gels").solution.T


def _kind(like: Tensor) -> str:
    return f"{like.device} {like.dtype}"


def _like(table: Tensor, like: Tensor) -> Tensor:
    return table.to(like.device, like.dtype if table.is_floating_point() else None)


class Tables(torch.nn.Module):
    """Named constants that follow `.to()`, but never below single precision.

    They are no buffers: loaders leave those uninitialised if the `state_dict` lacks them, and FSDP rounds them.
    """

    def __init__(self, **tables: Tensor) -> None:
        super().__init__()
        self.exact, self.copies = tables, dict[str, dict[str, Tensor]]()
        self._keep(torch.device("cpu"), torch.float32)

    def _keep(self, device: torch.device, dtype: torch.dtype) -> None:
        """Have copies ready. `place` says where they were last asked for."""
        with torch.inference_mode(False):
            self.place = torch.empty(0, device=device, dtype=dtype)
            self.copies[_kind(self.place)] = {name: _like(table, self.place) for name, table in self.exact.items()}

    def _apply(self, move: Callable[[Tensor], Tensor], recurse: bool = True) -> "Tables":
        place = move(self.place)
        self.copies.clear()
        self._keep(place.device, torch.promote_types(place.dtype, torch.float32))
        return self

    def get(self, name: str, like: Tensor) -> Tensor:
        """On the device of `like`, and in its dtype unless it is an index."""
        if (key := _kind(like)) not in self.copies:
            if torch.compiler.is_compiling() or in_transform():  # Their tensors must not outlive them.
                return _like(self.exact[name], like)
            self._keep(like.device, like.dtype)
        return self.copies[key][name]

    def grid(self, like: Tensor) -> Grid:
        """If the tables are the fields of one."""
        return Grid(*[self.get(name, like) for name in Grid._fields])


class StaticGroup(torch.nn.Module):
    """SO(`dim`), with its irreps up to `lmax`."""

    def __init__(self, dim: int, lmax: int) -> None:
        super().__init__()
        group, where = group_of(dim), (torch.float64, torch.device("cpu"))
        self.dim, self.dof, self.lmax, self.orders = dim, group.dof, lmax, range(1, lmax + 1)
        self.sizes = [group.irrep_size(order) for order in self.orders]
        self.chance = float(group.ball_share(torch.tensor(math.radians(1) ** 2, dtype=where[0])))  # Of being within 1°.
        self.stiffness = [group.stiffness(order) for order in self.orders]
        size, matrix = 1 + group.dof, group.table("matrix", *where)
        left = group.table("product", *where).view(size, size, size).mT.flatten(0, 1)
        tables = {"inverse": group.table("inverse", *where), "left": left, "matrix": matrix, "form": matrix.T}
        tables["pairs"] = torch.triu_indices(1 + group.dof, 1 + group.dof, device="cpu")
        for order in self.orders:
            tables[f"factors{order}"], tables[f"coefficients{order}"] = _polynomial(group, order)
        tables["derivatives"] = torch.cat([derivative_table(group, order, *where) for order in self.orders])
        self.tables = Tables(**tables)
        self.search = Tables(**make_grid(group, lmax, search_spacing(lmax), *where)._asdict())

    def _times(self, name: str, x: Tensor) -> Tensor:
        """A table times `x` (columns, ...)."""
        table = self.tables.get(name, x)
        return (table.reshape(*table.shape, *[1] * (x.dim() - 1)) * x).sum(1)

    def left_factor(self, spinor: Tensor) -> Tensor:
        """(C, C, ...): the matrix that multiplies other spinors by this one."""
        return self._times("left", spinor).unflatten(0, (1 + self.dof, -1))

    def mul(self, a: Tensor, b: Tensor) -> Tensor:
        """The axes broadcast. It is fastest if `a` is the smaller one."""
        return (self.left_factor(a) * b).sum(1)

    def inv(self, spinor: Tensor) -> Tensor:
        return spinor * self.tables.get("inverse", spinor).reshape(-1, *[1] * (spinor.dim() - 1))

    def between(self, rotations: Tensor) -> Tensor:
        """(C, B, N, N): R_iᵀ R_j for all pairs of `rotations` (C, B, N)."""
        return self.mul(self.inv(rotations)[..., None], rotations[:, :, None])

    def normalize(self, spinor: Tensor) -> Tensor:
        return spinor * (spinor * spinor).sum(0).rsqrt()

    def from_step(self, step: Tensor) -> Tensor:
        """The turn by a tangent vector `step` (dof, ...), to second order."""
        return self.normalize(torch.cat([torch.full_like(step[:1], 2), step]))

    def to_matrix(self, spinor: Tensor) -> Tensor:
        """(..., d, d)."""
        entries = self._times("matrix", (spinor[:, None] * spinor).flatten(0, 1))
        return entries.movedim(0, -1).unflatten(-1, (self.dim, self.dim))

    def from_matrix(self, matrix: Tensor, project: bool) -> Tensor:
        """The nearest rotations to finite matrices (..., d, d), which must be near rotations unless `project`.

        Its spinor is the top eigenvector of a quadratic form, found by the power method. Zero gives the identity.
        """
        size, entries = 1 + self.dof, matrix.flatten(-2).movedim(-1, 0).contiguous()
        scale = entries.detach().abs().amax(0)
        zero = scale < torch.finfo(scale.dtype).tiny ** 0.5  # It gets the identity's gradient.
        identity = self.tables.get("matrix", scale)[:, 0].reshape(-1, *[1] * scale.dim())
        entries = entries / scale.masked_fill(zero, 1) + zero * identity
        entries = entries * (self.dim / (entries * entries).sum(0)).sqrt()
        form = self._times("form", entries).unflatten(0, (size, size))
        eye = torch.eye(size, dtype=form.dtype, device=form.device).reshape(size, size, *[1] * (form.dim() - 2))
        form = form + (self.dim if project else 4 - self.dim) * eye  # So that the top eigenvalue is the largest.
        for _ in range(_SQUARINGS if project else 0):
            form = form / form.detach().amax((0, 1))
            form = (form[:, :, None] * form).sum(1)
        largest = (form * eye).sum(0).movedim(0, -1).argmax(-1)
        spinor = form.gather(0, largest.expand(1, *form.shape[1:]))[0]
        for _ in range(_POWER_STEPS):
            spinor = (form * spinor).sum(1)
        return self.normalize(spinor)

    def irreps(self, spinor: Tensor, lmax: int | None = None) -> list[Tensor]:
        """(..., m, m) for each order, or up to `lmax`: polynomials, and so smooth everywhere."""
        flat, blocks = spinor.flatten(1), []
        first, second = self.tables.get("pairs", flat)
        monomials = quadratic = flat.index_select(0, first) * flat.index_select(0, second)
        for order, size in zip(self.orders[:lmax], self.sizes):
            if order > 1:
                first, second = self.tables.get(f"factors{order}", flat)
                monomials = monomials.index_select(0, first) * quadratic.index_select(0, second)
            entries = monomials.T @ self.tables.get(f"coefficients{order}", flat).T
            blocks.append(entries.reshape(*spinor.shape[1:], size, size))
        return blocks

    def expand(self, series: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The value, slope (dof, ...) and negated curvature (dof, dof, ...) of Σ_ℓ ⟨D^ℓ(g), `series`^ℓ⟩ at g = I."""
        flat = flatten(series)
        total = (flat @ self.tables.get("derivatives", flat)).movedim(-1, 0)
        return total[0], total[1 : 1 + self.dof], total[1 + self.dof :].unflatten(0, (self.dof, self.dof))

    def best_grid_point(self, series: list[Tensor]) -> Tensor:
        """Spinors (C, ...) near the maximum of Σ_ℓ ⟨D^ℓ(g), `series`^ℓ⟩, for blocks (..., m, m). No gradient."""
        coefficients = pad(flatten(series).detach(), (0, sum(size * size for size in self.sizes[len(series) :])))
        grid = self.search.grid(coefficients)
        values = grid.values(coefficients.flatten(0, -2))
        base = values.amax(0).T.contiguous().argmax(1)
        turn = values.gather(1, base.expand(values.shape[0], 1, -1))[:, 0].argmax(0)
        return self.mul(grid.base[:, base], grid.turns[:, turn]).reshape(1 + self.dof, *coefficients.shape[:-1])

    def maximum(self, series: list[Tensor]) -> Tensor:
        """`best_grid_point`, moved to the peak by Newton's method. The ideal height of that must be 1."""
        spinor, detached = self.best_grid_point(series), [block.detach() for block in series]
        for left in reversed(range(_NEWTON_STEPS)):
            pairs = zip(self.irreps(spinor), series if left < _DIFFERENTIATED_STEPS else detached)
            _, slope, curvature = self.expand([at.mT @ block for at, block in pairs])
            # A flat or convex place gets a step of about a peak's width.
            floor = (self.stiffness[-1] * (slope * slope).sum(0).detach()).sqrt().clamp(min=1e-3 * self.stiffness[-1])
            spinor = self.mul(spinor, self.from_step(solve_floored(curvature, slope, floor)))
        return spinor
