"""The constants of a static layer."""

from typing import Any

import torch

from ...groups import GROUPS
from ...groups.static import StaticGroup, Tables
from ...losses import fourier_weights
from ...spectral import Settings
from ...spectral.weights import NEGLIGIBLE, order_shares
from ..density import quadrature


class StaticTables(torch.nn.Module):
    """All constants of a static layer with these `settings`. The dimension shows only with the input."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.options = {name: getattr(settings, name) for name in ("lmax", "loss", "scale", "taper")}
        with torch.device("cpu"):  # Also in a model that is built on the meta device.
            self._build(settings)

    def _build(self, settings: Settings) -> None:
        self.lmax, exact = settings.lmax, torch.empty(0, dtype=torch.float64)
        self.groups = torch.nn.ModuleDict({f"SO{dim}": StaticGroup(dim, self.lmax) for dim in GROUPS})
        self.quadratures, shares = torch.nn.ModuleDict(), {}
        for dim, group in GROUPS.items():
            self.quadratures[f"SO{dim}"] = Tables(**quadrature(group, self.lmax, 1, exact)._asdict())
            weights = fourier_weights(settings.loss, self.lmax, scale=settings.scale, dim=dim)  # type: ignore[arg-type]
            active = weights > NEGLIGIBLE * weights.max()
            shares[f"SO{dim}"] = order_shares(group, settings, active[:, None], exact)[:, 0]
        self.shares = Tables(**shares)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the options alone, so that it outlives any change of the tables."""
        return restore, (self.options, self.shares.place)

    def __repr__(self) -> str:
        return "StaticTables()"


def restore(options: dict[str, Any], like: torch.Tensor) -> StaticTables:
    """For pickles, which name this function."""
    return StaticTables(Settings(**options)).to(like)
