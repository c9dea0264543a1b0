"""The package has first-order, reverse-mode derivatives. Every other kind is refused here, lest it come out as zero."""

import sys
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor, is_functorch_wrapped_tensor, is_legacy_batchedtensor
from torch._subclasses import FakeTensor
from torch.autograd.forward_ad import unpack_dual

F = TypeVar("F", bound=Callable[..., Any])

_USE_BACKWARD = "use backward(), torch.autograd.grad or torch.autograd.functional.jacobian"


def in_transform() -> bool:
    """Whether the caller runs inside `torch.func` or `vmap`, where tensors have no memory of their own."""
    return torch._C._are_functorch_transforms_active()


def not_compiled(function: F) -> F:
    """`torch.compiler.disable`, put off until the compiler has been loaded, since loading it takes a second."""

    @wraps(function)
    def deferred(*args: Any, **kwargs: Any) -> Any:
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return cast(F, torch.compiler.disable(function) if "torch._dynamo" in sys.modules else deferred)


def refuse_transforms(inputs: Iterable[Any]) -> None:
    """Raise if any tensor among `inputs` comes from a program transform that cannot follow the solvers."""
    for value in inputs:
        if not isinstance(value, Tensor):
            continue
        if isinstance(value, FakeTensor):
            raise NotImplementedError(
                "torch_misync cannot be exported with torch.export, as its steps depend on the data; "
                "export the networks before and after it"
            )
        if is_batchedtensor(value):
            raise NotImplementedError(
                "torch_misync does not support torch.vmap; put the graphs into one Batch, or use DenseMultiIrrepSync"
            )
        if unpack_dual(value).tangent is not None:
            raise NotImplementedError(f"torch_misync has no forward-mode derivatives (jvp, jacfwd); {_USE_BACKWARD}")
        if is_functorch_wrapped_tensor(value) and value.requires_grad:
            raise NotImplementedError(f"torch_misync does not support torch.func's grad, vjp, jacrev; {_USE_BACKWARD}")


def first_order(backward: Callable[..., tuple[Any, ...]]) -> Callable[..., tuple[Any, ...]]:
    """Run an `autograd.Function`'s backward without autocast, and make its result raise when differentiated.

    PyTorch's `once_differentiable` detaches the result, which `autograd.functional.jvp` and `vhp` read as a
    derivative of zero. Here the result stays linked to the incoming gradients and to the saved tensors, so the
    function must save one of its differentiable outputs. `backward` gets those as `saved`, before the gradients.
    """

    @wraps(backward)
    def guarded(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
        if any(is_batchedtensor(grad) or is_legacy_batchedtensor(grad) for grad in grads):
            raise NotImplementedError("torch_misync has no batched backward; leave out vectorize or is_grads_batched")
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
            "torch_misync's gradients cannot be differentiated again, as Hessians, gradient penalties and "
            f"torch.autograd.functional's jvp, hvp and vhp do; {_USE_BACKWARD}"
        )
