"""The solvers have first-order, reverse-mode derivatives. Other kinds are refused here, lest they come out as zero."""

import inspect
import sys
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

F = TypeVar("F", bound=Callable[..., Any])

_USE_STATIC = "DenseMultiIrrepSync(static=True)"
_USE_BACKWARD = f"use backward(), torch.autograd.grad or torch.autograd.functional.jacobian, or else {_USE_STATIC}"
_REASON = {"reason": f"its steps depend on the data; for one graph use {_USE_STATIC}"}
if "reason" not in inspect.signature(torch.compiler.disable).parameters:
    _REASON = {}


def _is_wrapped(value: Tensor) -> bool:
    """Whether a tensor belongs to `torch.func` or `vmap`. Those have no memory of their own."""
    try:
        value.untyped_storage()
    except RuntimeError:
        return value.layout == torch.strided
    return False


def _is_batched(value: Tensor) -> bool:
    """Whether a tensor stands for several, as under `vmap`. The host then cannot read it."""
    if not _is_wrapped(value):
        return False
    try:
        value.any().item()
    except RuntimeError:
        return True
    return False


def in_transform() -> bool:
    """Whether the caller runs inside a derivative of `torch.func`, which wraps every new tensor."""
    return _is_wrapped(torch.empty(0, device="cpu"))


def never_compiled(function: F) -> F:
    """`torch.compiler.disable`, with the remedy for `fullgraph=True`."""
    return cast(F, torch.compiler.disable(function, **_REASON))


def not_compiled(function: F) -> F:
    """`never_compiled`, put off until the compiler has been loaded, since loading it takes a second."""

    @wraps(function)
    def deferred(*args: Any, **kwargs: Any) -> Any:
        return (never_compiled(function) if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return cast(F, never_compiled(function) if "torch._dynamo" in sys.modules else deferred)


def refuse_transforms(inputs: Iterable[Any]) -> None:
    """Raise if any tensor among `inputs` comes from a program transform that cannot follow the solvers."""
    for value in inputs:
        if not isinstance(value, Tensor):
            continue
        if _is_batched(value):
            raise NotImplementedError(
                f"torch_misync: this call does not support vmap; put the graphs into one Batch, or use {_USE_STATIC}"
            )
        if unpack_dual(value).tangent is not None:
            raise NotImplementedError(
                f"torch_misync: this call has no forward-mode derivatives (jvp, jacfwd); {_USE_BACKWARD}"
            )
        if _is_wrapped(value):
            if value.requires_grad:
                raise NotImplementedError(f"torch_misync: this call does not support torch.func; {_USE_BACKWARD}")
        elif value.layout == torch.strided and value.untyped_storage().device.type == "meta":
            raise NotImplementedError(
                "torch_misync: this call cannot run under torch.export or on the meta device, as its steps depend on "
                f"the data; use {_USE_STATIC}, or export the networks before and after it"
            )


def first_order(backward: Callable[..., tuple[Any, ...]]) -> Callable[..., tuple[Any, ...]]:
    """Run an `autograd.Function`'s backward without autocast, and make its result raise when differentiated.

    PyTorch's `once_differentiable` detaches the result, which `autograd.functional.jvp` and `vhp` read as a
    derivative of zero. Here the result stays linked to the incoming gradients and to the saved tensors, so the
    function must save one of its differentiable outputs. `backward` gets those as `saved`, before the gradients.
    """

    @wraps(backward)
    def guarded(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
        if any(map(_is_batched, grads)):
            raise NotImplementedError(
                f"torch_misync: this call has no batched backward (vectorize, is_grads_batched); {_USE_BACKWARD}"
            )
        saved = ctx.saved_tensors  # Under activation checkpointing they can be read only once.
        with torch.no_grad(), torch.autocast(grads[0].device.type, enabled=False):
            results = backward(ctx, saved, *grads)
        if not torch.is_grad_enabled():
            return results
        return tuple(None if x is None else _NoSecondDerivative.apply(x, *grads, *saved) for x in results)

    return guarded


def first_order_only(value: Tensor) -> Tensor:
    """`value`, with the limits of `first_order`: for the output of another library's custom backward."""
    return _FirstOrder.apply(value)


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        value = value.clone()
        ctx.save_for_backward(value)
        return value

    @staticmethod
    @first_order
    def backward(ctx: Any, saved: tuple[Tensor, ...], grad: Tensor) -> tuple[Tensor]:
        return (grad,)


class _NoSecondDerivative(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise NotImplementedError(
            "torch_misync: this call's gradients cannot be differentiated again, as Hessians, gradient penalties and "
            f"torch.autograd.functional's jvp, hvp and vhp do; {_USE_BACKWARD}"
        )
