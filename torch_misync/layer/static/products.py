"""Linear algebra and shortest paths as a fixed number of products.

Nothing branches on a symbolic number of views, so that one traced program serves them all.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import statically_known_true

from ...inputs.dense import MOST_STATIC_VIEWS
from ...spectral.polar import newton_schulz_steps

# A floor under sums of weights, and under a view's part of the eigenvectors. Clamp to it: ONNX's optimiser drops the
# addition of a tiny number.
TINY = 1e-25
_DAMPING, _ROUNDING_MARGIN = 1e-5, 64  # Of the diagonal, to fix the gauge; and over the rounding of a product.
_CUSHION = 1.1  # Keeps an eigenvalue that rounding has raised from changing its sign.
_is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)


def identity(like: Tensor) -> Tensor:
    """(n, n) for `like` (..., n)."""
    places = torch.arange(like.shape[-1], device=like.device)
    return (places[:, None] == places).to(like.dtype)


def doublings(views: int) -> range:
    """Of the length of paths, to reach along one through all `views`; through the most there can be, for a symbol."""
    most = MOST_STATIC_VIEWS.bit_length()
    return range(next((k for k in range(most) if statically_known_true(views - 1 <= 2**k)), most))


def best_paths(value: Tensor, join: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """(B, N, N): the highest `value` (B, N, N) of a path between two views, where `join` gives that of two in a row."""
    for _ in doublings(value.shape[1]):
        value = join(value[..., None], value[:, None]).amax(2)
    return value


def _solve(matrix: Tensor, rhs: Tensor) -> Tensor:
    """(B, n, K), for damped Laplacians (B, n, n). An export gets plain products, as ONNX has no factorisation."""
    if not _is_exporting():
        return torch.linalg.solve_ex(matrix, rhs).result
    unit = (matrix * identity(matrix)).sum(2, keepdim=True).rsqrt()
    found = unit * inverse_by_products(unit * matrix * unit.mT) * unit.mT
    return (found[..., None] * rhs[:, None]).sum(2)  # TF32 would round a product.


def solve_laplacian(coupling: Tensor, force: Tensor) -> Tensor:
    """Steps (B, N, K) for the `force` (B, N, K), under the Laplacian of the symmetric weights `coupling` (B, N, N)."""
    degree = coupling.sum(2, keepdim=True)
    return _solve(identity(coupling) * torch.where(degree < TINY, 1, (1 + _DAMPING) * degree) - coupling, force)


def inverse_by_products(matrix: Tensor) -> Tensor:
    """Of Laplacians (B, n, n) with a unit diagonal, by Newton-Schulz steps X ← X (2 − A X).

    Each step is scaled to raise the least eigenvalue of A X nearly fourfold (Pan and Schreiber, 1991). Where products
    are rounded, as under TF32, more damping keeps that stable.
    """
    eye, probe = identity(matrix).expand_as(matrix), matrix.detach() * (4 / 3)  # No format holds that factor exactly.
    matrix = matrix + _ROUNDING_MARGIN * (probe @ eye - probe).abs().amax((1, 2), keepdim=True) * eye
    found, low = eye / matrix.abs().sum(2).amax(1)[:, None, None], _DAMPING / 4
    while low < 1 - _DAMPING:
        stretch = max(2 / (_CUSHION + low), 1)
        found = torch.baddbmm(found, found @ matrix, found, beta=2 * stretch, alpha=-(stretch**2))
        low = stretch * low * (2 - stretch * low)
    return found


def solve_definite(coupling: Tensor, force: Tensor) -> Tensor:
    """Steps (B, N, m) for the `force` (B, N, m), under the Laplacian of the blocks `coupling` (B, N, N, m, m)."""
    own, total = identity(coupling[..., 0, 0])[..., None, None], coupling.sum(2, keepdim=True)
    eye = identity(force)
    trace = (total * eye).sum((3, 4), True)  # An axis may have no weight at all.
    total = total + eye * torch.where(trace < TINY, 1, _DAMPING * trace)
    hessian = (own * total - coupling).transpose(2, 3).flatten(3).flatten(1, 2)
    return _solve(hessian, force.flatten(1)[..., None]).reshape(force.shape)


def polar_factor(blocks: Tensor, steps: int | None = None) -> Tensor:
    """Orthonormal rows with the span of those of `blocks` (K, m, n); roughly so after the first `steps`."""
    x = blocks / blocks.detach().abs().amax((1, 2), keepdim=True).clamp(min=TINY)
    x = x * (x * x).sum((1, 2), keepdim=True).clamp(min=0.5).rsqrt()
    for a, b in list(newton_schulz_steps())[:steps]:
        x = torch.baddbmm(x, x @ x.mT, x, beta=a, alpha=b)
    return x
