"""Linear algebra and shortest paths as a fixed number of products.

No count depends on the number of views, so that one traced program serves them all.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ...inputs.dense import MOST_STATIC_VIEWS
from ...spectral.polar import newton_schulz_steps

DOUBLINGS = MOST_STATIC_VIEWS.bit_length()  # Of the length of paths, to reach along one through all views.
# A floor under sums of weights, and under a view's part of the eigenvectors. Clamp to it: ONNX's optimiser drops the
# addition of a tiny number.
TINY = 1e-25
_DAMPING, _ROUNDING_MARGIN = 1e-5, 64  # Of the diagonal, to fix the gauge; and over the rounding of a product.
_CUSHION = 1.1  # Keeps an eigenvalue that rounding has raised from changing its sign.
_is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)

F = TypeVar("F", bound=Callable[..., Any])


def compiled_once(step: F) -> F:
    """Let `torch.compile` build a repeated `step` once, which takes a fraction of the time. An export repeats it."""
    region = getattr(torch.compiler, "nested_compile_region", lambda x: x)(step)

    @wraps(step)
    def either(*arguments: Any) -> Any:
        return (step if _is_exporting() else region)(*arguments)

    return cast(F, either)


def identity(like: Tensor) -> Tensor:
    """(n, n) for `like` (..., n)."""
    places = torch.arange(like.shape[-1], device=like.device)
    return (places[:, None] == places).to(like.dtype)


def best_paths(value: Tensor, join: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """(B, N, N): the highest `value` (B, N, N) of a path between two views, where `join` gives that of two in a row."""
    for _ in range(DOUBLINGS):
        value = join(value[..., None], value[:, None]).amax(2)
    return value


def inverse(matrix: Tensor) -> Tensor:
    """Of Laplacians (B, n, n), slightly damped. An export gets plain products, as ONNX has no factorisation."""
    eye = identity(matrix)
    degree = (matrix * eye).sum(2).detach()
    unit = degree.masked_fill(degree < TINY, 1).rsqrt()
    scale = unit[..., None] * unit[:, None]
    matrix = matrix * scale + eye * (_DAMPING + (degree < TINY).to(eye.dtype))[..., None]
    return scale * (inverse_by_products(matrix) if _is_exporting() else torch.linalg.inv_ex(matrix).inverse)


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
    total = total + _DAMPING * eye * (total * eye).sum((3, 4), True)  # An axis may have no weight at all.
    hessian = (own * total - coupling).transpose(2, 3).flatten(3).flatten(1, 2)
    return (inverse(hessian) * force.flatten(1)[:, None]).sum(2).reshape(force.shape)


def polar_factor(blocks: Tensor, steps: int | None = None) -> Tensor:
    """Orthonormal rows with the span of those of `blocks` (K, m, n); roughly so after the first `steps`."""
    x = blocks / blocks.detach().abs().amax((1, 2), keepdim=True).clamp(min=TINY)
    x = x * (x * x).sum((1, 2), keepdim=True).clamp(min=0.5).rsqrt()
    for a, b in list(newton_schulz_steps())[:steps]:
        x = torch.baddbmm(x, x @ x.mT, x, beta=a, alpha=b)
    return x
