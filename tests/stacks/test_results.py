"""Results that DDP, FSDP, pytrees and `torch.compile` look into."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from heads import head, views
from helpers import close, problem, windowed
from torch.utils._pytree import tree_leaves, tree_map

from torch_misync import InputError, MultiIrrepSync, from_windows, solve

RESULTS = ("edge_rot", "rotations", "poses", "node_located", "edge_features", "edge_confidence", "converged")


def test_two_processes_get_the_mean_gradient_of_lazy_results(tmp_path):
    script = Path(__file__).with_name("ranks.py")
    run = subprocess.run([sys.executable, script, tmp_path / "store"], capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("static", [False, True])
def test_a_consensus_is_a_pytree_and_a_dataclass(static):
    found = head(static)(*views())
    for copy in (tree_map(torch.Tensor.detach, found), dataclasses.replace(found)):
        assert type(copy) is type(found)
        close([getattr(copy, name) for name in RESULTS], [getattr(found, name) for name in RESULTS], 1e-6)
    assert found.poses.requires_grad and not tree_map(torch.Tensor.detach, head(static)(*views())).poses.requires_grad


def test_windows_survive_that_too():
    found = MultiIrrepSync(2, refine=True).consensus(from_windows(*windowed(noise=1)[:2]))
    close(tree_map(torch.clone, found).window_transform, found.window_transform, 1e-9)


@pytest.mark.parametrize("static", [False, True])
def test_looking_into_it_computes_nothing(static):
    found = head(static)(*views())
    before = dict(vars(found))
    assert any(x is found.edge_rot for x in tree_leaves(found)) and dataclasses.replace(found)
    assert vars(found).keys() == before.keys() and all(vars(found)[name] is x for name, x in before.items())


def test_a_solution_is_a_pytree():
    solution = solve(problem())
    copy = tree_map(torch.clone, solution)
    assert torch.equal(copy.rotations, solution.rotations) and copy.rotations is not solution.rotations
    assert copy.positions is None


@pytest.mark.parametrize("static", [False, True])
def test_a_compiled_model_returns_it(static):
    model, inputs = head(static), views(4)
    found = torch.compile(model, fullgraph=static, backend="eager")(*inputs)
    close(found.poses, model(*inputs).poses, 1e-5)
    assert torch.autograd.grad(found.positions.sin().sum(), model.shift.weight)[0].abs().max() > 0


def test_other_leaves_come_back_but_further_axes_are_refused():
    found = head()(*views(4))
    assert tree_leaves(tree_map(torch.numel, found)) == [x.numel() for x in tree_leaves(found)]
    with pytest.raises(InputError, match="vmap"):
        torch.vmap(head())(*(x[:, None] for x in views(4)))
