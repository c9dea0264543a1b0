"""The choice between `eigh` and the iteration."""

import torch
from helpers import ROOT

from torch_misync.linalg.direct import eigh
from torch_misync.spectral.cost import step_budget
from torch_misync.spectral.operator import Layout


def budget(count, size, block, device):
    index = torch.combinations(torch.arange(size)).T.repeat(1, count)
    return step_budget(Layout(index, torch.ones(count, size, dtype=torch.bool)), block, torch.empty(0, device=device))


def test_off_the_cpu_a_batch_iterates_as_soon_as_eigh_would_take_its_matrices_in_turn():
    assert budget(64, 10, 3, "cpu") == budget(64, 10, 3, "meta") == budget(64, 11, 3, "cpu") == 0
    assert budget(64, 11, 3, "meta") > 10


def test_large_batches_go_to_eigh_in_parts_from_one_place():
    values, vectors = eigh(torch.arange(5000.0)[:, None, None] * torch.eye(2))
    assert values[:, 1].tolist() == list(range(5000)) and vectors.shape == (5000, 2, 2)
    callers = [path.name for path in (ROOT / "torch_misync").rglob("*.py") if "torch.linalg.eig" in path.read_text()]
    assert callers == ["direct.py"]
