"""`Consensus.log_prob`."""

import math

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import changed, close, jitter, problem, turns, uniform
from scipy.spatial.transform import Rotation

from torch_misync import InputError, MultiIrrepSync
from torch_misync.nn import DenseMultiIrrepSync


def quadrature(dim, count=48):
    """Rotations and their weights: even in the plane; in space, Gauss-Legendre in the second Euler angle."""
    angles = np.arange(count) * 2 * math.pi / count
    if dim == 2:
        return turns(np.arange(8 * count) * math.pi / (4 * count), 2), torch.full(
            (8 * count,), 1 / (8 * count)
        ).double()
    cosines, weights = np.polynomial.legendre.leggauss(count // 2)
    euler = np.stack(np.meshgrid(angles, np.arccos(cosines), angles, indexing="ij"), -1)
    weights = np.broadcast_to(weights[:, None], euler.shape[:3]).flatten()
    return torch.tensor(Rotation.from_euler("ZYZ", euler.reshape(-1, 3)).as_matrix()), torch.tensor(
        weights / weights.sum()
    )


@pytest.mark.parametrize(("lmax", "temperature"), [(1, 0.3), (3, 1), (5, 2), (3, 50)])
@pytest.mark.parametrize("outliers", [0, 1])
def test_it_integrates_to_one(dim, lmax, temperature, outliers):
    rot, weight = quadrature(dim)
    found = MultiIrrepSync(lmax).consensus(problem(nx.complete_graph(7), dim, outliers=outliers))
    close(found.log_prob(rot[None], temperature).exp() @ weight, torch.ones(21).double(), 3e-3)


def test_the_denoised_rotation_is_the_mode(dim):
    found = MultiIrrepSync(3).consensus(problem(nx.complete_graph(8), dim, outliers=0.3))
    others = torch.cat([found.edge_rot[:, None] @ jitter(20, 1, 0, dim), uniform(200, dim).expand(28, -1, -1, -1)], 1)
    assert (found.log_prob(others) < found.log_prob(found.edge_rot)[:, None]).all()
    close(found.log_prob(others)[:, 3], found.log_prob(others[:, 3]), 1e-12)


def test_gradcheck_in_the_rotation_and_the_learned_orders():
    data, layer = problem(nx.complete_graph(5), outliers=0.2), MultiIrrepSync(2, learn_orders=True).double()
    found = layer.consensus(data)
    assert torch.autograd.gradcheck(found.log_prob, uniform(10).requires_grad_(), fast_mode=True)
    found.log_prob(data.edge_rot).sum().backward()
    assert layer.log_order_weight.grad.abs().min() > 0


def test_an_edge_that_was_not_solved_is_uniform_and_may_be_asked_anything():
    rot, mask = uniform(32).view(2, 4, 4, 3, 3), torch.arange(4) < torch.tensor([[4], [3]])
    solved = mask[:, :, None] & mask[:, None] & ~torch.eye(4, dtype=torch.bool)
    asked = rot.masked_fill(~solved[..., None, None], torch.nan)
    assert torch.equal(DenseMultiIrrepSync(2).consensus(rot, mask=mask).log_prob(asked) != 0, solved)


def test_bad_arguments_are_refused():
    data = problem(nx.complete_graph(4))
    found = MultiIrrepSync(2).consensus(changed(data))
    for arguments, cause in [
        ((data.edge_rot[:3],), r"give \(6, 3, 3\) or \(6, K, 3, 3\)"),
        ((2 * data.edge_rot,), "is not a rotation"),
        ((data.edge_rot, 0), "temperature"),
        ((data.edge_rot, 1e-9), "raise the temperature"),
    ]:
        with pytest.raises(InputError, match=cause):
            found.log_prob(*arguments)
