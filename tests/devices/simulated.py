"""A stand-in for a GPU: the device "twin" computes on the CPU, but refuses what CUDA refuses.

PyTorch has one slot for such a backend, and cannot free it. So only a process of its own may import this.
"""

import torch
from torch.utils import _pytree as pytree
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing


class Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend("twin", Backend())
torch.autograd.set_multithreading_enabled(False)
TWIN = torch.device("twin:0")
calls = []  # The name and the arguments of each operation on the device.


class Remote(torch.Tensor):
    """It holds its values in `local`, where NumPy and compiled kernels cannot reach them."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, local):
        layout = (
            {"strides": local.stride(), "storage_offset": local.storage_offset()} if not local.is_sparse_csr else {}
        )
        with torch.inference_mode(local.is_inference()):
            remote = torch.Tensor._make_wrapper_subclass(cls, local.shape, dtype=local.dtype, device=TWIN, **layout)
        remote.local = local
        return remote

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return execute(func, *args, **(kwargs or {}))

    def tolist(self):
        return self.local.tolist()

    def data_ptr(self):
        raise RuntimeError("a compiled kernel was given a tensor on the device")


def refuse_as_cuda_does(name, args, kwargs):
    """CUDA takes indices and scalars from the host, but no other tensor; and it multiplies no integer matrices."""
    operands = args[:1] + args[2:] if name in ("index", "index_put", "_index_put_impl") else args
    if name != "copy" and any(type(x) is torch.Tensor and x.dim() for x in pytree.tree_leaves((operands, kwargs))):
        raise RuntimeError(f"{name} mixes tensors of the host and of the device")
    if name in ("mm", "bmm", "mv", "dot") and not args[0].is_floating_point():
        raise RuntimeError(f"{name} of integers")


def execute(func, *args, **kwargs):
    name = func.overloadpacket.__name__.removesuffix("_")
    refuse_as_cuda_does(name, args, kwargs)
    calls.append((name, [tuple(x.shape) for x in args if isinstance(x, torch.Tensor)]))
    target = next((x for x in (*args, *kwargs.values()) if isinstance(x, torch.device)), TWIN)
    local = pytree.tree_map_only(torch.device, lambda _: torch.device("cpu"), (args, kwargs))
    local_args, local_kwargs = pytree.tree_map_only(Remote, lambda x: x.local, local)
    result = func(*local_args, **local_kwargs)
    if name == "copy":
        return args[0]
    if target.type == "cpu":
        return result.clone()
    return return_and_correct_aliasing(func, args, kwargs, pytree.tree_map_only(torch.Tensor, Remote, result))


# Calls that make a tensor from nothing, or that PyTorch makes with subclasses off, need kernels of the device's own.
registry = torch.library.Library("aten", "IMPL")
for packet in ("arange", "copy_", "empty", "empty_strided", "eye", "linspace", "triu_indices"):
    for overload in {"default", "memory_format", "m", "start", "start_step"} & {
        *getattr(torch.ops.aten, packet).overloads()
    }:
        func = getattr(getattr(torch.ops.aten, packet), overload)
        registry.impl(func, lambda *args, func=func, **kwargs: execute(func, *args, **kwargs), "PrivateUse1")
