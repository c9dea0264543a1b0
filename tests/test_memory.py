"""The guards on memory: they come before the allocations, and their estimates are near the measured peaks."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import ROOT, between, rng, uniform
from torch.utils._python_dispatch import TorchDispatchMode

from torch_misync import InputError, functional
from torch_misync.groups import GROUPS
from torch_misync.inputs.room import solver_bytes
from torch_misync.linalg import memory
from torch_misync.nn import DenseMultiIrrepSync
from torch_misync.spectral.cost import layer_bytes

INDEX, ROT = torch.tensor([[0, 1], [1, 2]]), torch.eye(3).repeat(2, 1, 1)


class NothingLarge(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert not isinstance(result, torch.Tensor) or result.untyped_storage().nbytes() < 10**6
        return result


@pytest.fixture
def gigabyte(monkeypatch):
    monkeypatch.setattr(memory, "_allowance", lambda device: 1e9)


@pytest.mark.parametrize(
    ("job", "remedy"),
    [
        (lambda: functional.solve(INDEX, ROT, num_nodes=10**9), "correct num_nodes"),
        (lambda: functional.solve(INDEX * 10**8, ROT), "without gaps"),
        (lambda: functional.multi_irrep_sync(INDEX, ROT, num_nodes=10**8), "correct num_nodes"),
        (lambda: functional.consensus(INDEX, edge_fourier=torch.ones(2, 9), num_nodes=10**8), "correct num_nodes"),
        (lambda: functional.cycle_features(INDEX, ROT, [1.0], num_nodes=10**9), "correct num_nodes"),
        (lambda: DenseMultiIrrepSync()(torch.eye(3).expand(1, 6000, 6000, 3, 3)), "lower lmax"),
    ],
)
def test_a_refusal_comes_before_any_large_tensor(gigabyte, job, remedy):
    with NothingLarge(), pytest.raises(InputError, match=f"GB of memory.*{remedy}"):
        job()


def test_mirrors_and_edges_without_weight_do_not_count(monkeypatch):
    monkeypatch.setattr(memory, "_TRIFLE", 0)
    monkeypatch.setattr(memory, "_allowance", lambda device: solver_bytes(3, 30, 500, {}))
    index = torch.combinations(torch.arange(30)).T
    both, twice = torch.cat([index, index.flip(0)], 1), index.repeat(1, 2)
    assert functional.solve(both, between(uniform(30), both)).converged
    assert functional.solve(twice, between(uniform(30), twice), edge_weight=torch.arange(870) < 435).converged
    with pytest.raises(InputError, match="30 nodes and 870 edges"):
        functional.solve(twice, between(uniform(30), twice))


def ring(nodes, neighbours):
    """With a tenth of the edges rewired, and a fifth wrong."""
    first = torch.arange(nodes).repeat(neighbours)
    step = torch.arange(1, neighbours + 1).repeat_interleave(nodes)
    step[::10] = torch.randint(neighbours + 1, nodes - neighbours, step[::10].shape, generator=rng())
    index = torch.stack([first, (first + step) % nodes])
    rot = between(uniform(nodes), index)
    rot[1::5] = uniform(len(rot[1::5]), seed=2)
    return index, rot


JOBS = {
    "solve": (20_000, functional.solve, lambda nodes, edges: solver_bytes(3, nodes, edges, {})),
    "layer": (
        10_000,
        lambda *graph: functional.multi_irrep_sync(*graph, lmax=2),
        lambda nodes, edges: layer_bytes(GROUPS[3], 2, nodes, edges, 8),
    ),
}


def print_peak(name):
    """By how many bytes the job raises this process's peak."""

    def kilobytes(field):
        return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    nodes, job, _ = JOBS[name]
    job(*ring(300, 10))
    graph, before = ring(nodes, 10), kilobytes("VmRSS")
    job(*graph)
    print(1024 * (kilobytes("VmHWM") - before))


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("name", JOBS)
def test_the_estimate_is_near_the_measured_peak(name):
    code = f"from test_memory import print_peak; print_peak({name!r})"
    peak, (nodes, _, estimate) = (
        int(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT / "tests")),
        JOBS[name],
    )
    assert 0.3 < peak / estimate(nodes, 10 * nodes) < 1.25


def test_a_failed_allocation_is_told_as_such(monkeypatch):
    monkeypatch.setattr(functional, "solve_problem", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(InputError, match="ran out of memory"):
        functional.solve(INDEX, ROT)
