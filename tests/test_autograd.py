"""What PyTorch's transforms and precision settings do to the layer and the solver: the table in docs/conventions.md."""

import networkx as nx
import pytest
import torch
from helpers import RoundedProducts, close, problem, small_world
from torch.autograd import forward_ad
from torch.autograd import functional as by_autograd
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from torch_misync import MultiIrrepSync, functional

DATA = problem(nx.complete_graph(5), noise=5)
ROT = DATA.edge_rot
ENTRIES = {
    "layer": lambda rot: MultiIrrepSync(2)(DATA.edge_index, rot),
    "nodes": lambda rot: MultiIrrepSync(1).consensus(DATA.edge_index, rot).rotations,
    "solve": lambda rot: functional.solve(DATA.edge_index, rot).rotations,
}


@pytest.fixture(params=ENTRIES)
def entry(request):
    return ENTRIES[request.param]


def scalar(entry):
    return lambda rot: entry(rot).sin().sum()


def gradient(function, **options):
    rot = ROT.clone().requires_grad_()
    return torch.autograd.grad(function(rot), rot, **options)[0]


def dual(entry):
    with forward_ad.dual_level():
        entry(forward_ad.make_dual(ROT, ROT))


def export(entry):
    module = torch.nn.Module()
    module.forward = entry
    torch.export.export(module, (ROT,), strict=False)


REFUSED = {
    "func.jvp": (lambda f: torch.func.jvp(f, (ROT,), (ROT,)), "forward-mode"),
    "func.jacfwd": (lambda f: torch.func.jacfwd(f)(ROT), "forward-mode"),
    "forward_ad": (dual, "forward-mode"),
    "func.grad": (lambda f: torch.func.grad(scalar(f))(ROT), "torch.func"),
    "func.jacrev": (lambda f: torch.func.jacrev(f)(ROT), "torch.func"),
    "vmap": (lambda f: torch.vmap(f)(ROT[None]), "Batch"),
    "export": (export, "torch.export"),
    "jvp": (lambda f: by_autograd.jvp(f, ROT, ROT), "differentiated again"),
    "vhp": (lambda f: by_autograd.vhp(scalar(f), ROT, ROT), "differentiated again"),
    "hvp": (lambda f: by_autograd.hvp(scalar(f), ROT, ROT), "differentiated again"),
    "linear vhp": (lambda f: by_autograd.vhp(lambda x: f(x).sum(), ROT, ROT), "differentiated again"),
    "vectorized": (lambda f: by_autograd.jacobian(f, ROT, vectorize=True), "vectorize"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_work_is_refused(entry, name):
    call, message = REFUSED[name]
    with pytest.raises(NotImplementedError, match=message) as raised:
        call(entry)
    assert "static=True" in str(raised.value)


def test_second_derivatives_in_the_weights_are_refused():
    weight = torch.linspace(1, 2, 10, dtype=torch.float64)
    for run in (functional.solve, functional.consensus):
        with pytest.raises(NotImplementedError, match="differentiated again"):
            by_autograd.vhp(lambda w, run=run: run(DATA.edge_index, ROT, edge_weight=w).edge_rot.sum(), weight, weight)


def test_the_other_ways_to_a_gradient_agree(entry):
    expected = gradient(scalar(entry))
    close(gradient(scalar(entry), create_graph=True), expected, 1e-12)
    close(by_autograd.vjp(scalar(entry), ROT)[1], expected, 1e-12)
    close(by_autograd.jacobian(scalar(entry), ROT), expected, 1e-12)
    close(gradient(lambda rot: checkpoint(scalar(entry), rot, use_reentrant=False)), expected, 1e-12)


def single_precision_step(eigensolver):
    data = problem(small_world(40, 8), outliers=0.2, dtype=torch.float32)
    data.edge_rot.requires_grad_()
    found = MultiIrrepSync(4, eigensolver=eigensolver).consensus(data)
    assert found.converged and found.edge_rot.dtype == torch.float32
    return found.edge_rot, torch.autograd.grad(found.edge_rot.sin().sum(), data.edge_rot)[0]


def test_rounded_products_do_not_reach_the_layer(eigensolver):
    expected, expected_gradient = single_precision_step(eigensolver)
    with RoundedProducts():
        out, found = single_precision_step(eigensolver)
    close(out, expected, 1e-3)
    assert (found - expected_gradient).norm() < 0.01 * expected_gradient.norm()


@pytest.mark.parametrize("setting", ["high", "medium"])
def test_no_float32_product_runs_while_pytorch_may_round_them(setting):
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if "mm" in func.overloadpacket.__name__ and args[-1].dtype == torch.float32:
                sizes.append(args[-1].shape)
            return func(*args, **(kwargs or {}))

    torch.set_float32_matmul_precision(setting)
    try:
        with Watch():
            single_precision_step("iterative")
        assert torch.get_float32_matmul_precision() == setting
    finally:
        torch.set_float32_matmul_precision("highest")
    assert not sizes
