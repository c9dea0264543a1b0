"""Calling kernels.c, and choosing between a PyTorch function and its compiled twin."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, TypeVar, cast

import torch

from .derivatives import in_transform
from .library import library

F = TypeVar("F", bound=Callable[..., Any])

_active = ContextVar("compiled kernels", default=False)


@cache
def _kernel(name: str, arguments: int) -> Callable[..., int]:
    """Every argument is an address or a count, of 64 bits."""
    kernel = getattr(library(), name)
    kernel.argtypes, kernel.restype = [ctypes.c_int64] * arguments, ctypes.c_int64
    return kernel


def call(name: str, *arguments: torch.Tensor | int) -> int:
    """Run a kernel. Tensors must be contiguous and of the kernel's types."""
    return _kernel(name, len(arguments))(*[x if isinstance(x, int) else x.data_ptr() for x in arguments])


@contextmanager
def compiled_kernels(backend: str, device: torch.device) -> Iterator[None]:
    """Use the twins where they can run. They work in float64, and record no gradients."""
    plain = not torch.is_grad_enabled() and not in_transform()
    wanted = backend == "auto" and device.type == "cpu"
    token = _active.set(plain and wanted and library() is not None)
    try:
        yield
    finally:
        _active.reset(token)


def with_twin(twin: Callable[..., Any]) -> Callable[[F], F]:
    """Decorate a function of positional arguments, so that `twin` runs in its place under `compiled_kernels`.

    Arguments in float32 stay with the function, as the twin would answer in float64.
    """

    def decorate(function: F) -> F:
        @wraps(function)
        def either(*arguments: Any) -> Any:
            if not _active.get():
                return function(*arguments)
            for argument in arguments:
                if isinstance(argument, torch.Tensor) and argument.dtype is torch.float32:
                    return function(*arguments)
            return twin(*arguments)

        return cast(F, either)

    return decorate
