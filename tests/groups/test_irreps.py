import math

import pytest
import roma
import torch
from e3nn import o3
from helpers import close, rng, turns, uniform

from torch_misync.groups import group_of


def lift(rot, lmax):
    group = group_of(rot.shape[1])
    return group.irreps(group.from_matrix(rot), lmax)


def test_wigner_matrices_equal_e3nn():
    half_turns = torch.diag_embed(2 * torch.eye(3, dtype=torch.float64) - 1)
    rot = torch.cat([uniform(6), turns([0, math.pi / 2]), half_turns])
    ours = lift(rot, 12)
    torch.set_default_dtype(torch.float64)  # e3nn's precision follows it.
    try:
        for order, block in enumerate(ours, 1):
            close(block, o3.Irrep(order, 1).D_from_matrix(rot), 1e-10)
    finally:
        torch.set_default_dtype(torch.float32)


def test_irreps_are_orthogonal_homomorphisms(dim):
    a = torch.cat([uniform(5, dim, 1), turns([1e-8, math.pi - 1e-8], dim)])
    b = uniform(7, dim, 2)
    for left, right, product in zip(lift(a, 8), lift(b, 8), lift(a @ b, 8)):
        close(left @ right, product, 1e-12)
        close(left @ left.mT, torch.eye(left.shape[1], dtype=a.dtype).expand_as(left), 1e-12)


def test_characters_are_traces(dim):
    group, rot = group_of(dim), uniform(5, dim)
    for order, block in enumerate(lift(rot, 5), 1):
        character = group.character(torch.tensor(order), group.angle(group.from_matrix(rot)))
        close(block.diagonal(0, 1, 2).mean(1), character, 1e-12)


def test_gradient_at_special_angles(dim):
    rot = torch.cat([turns([0, 1e-8, math.pi], dim), uniform(1, dim)]).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: tuple(lift(x, 3)), rot)


def test_from_matrix_is_procrustes(dim):
    group, rounded = group_of(dim), uniform(50, dim).round(decimals=2)
    close(group.to_matrix(group.from_matrix(rounded)), roma.special_procrustes(rounded), 1e-9)


@pytest.mark.parametrize("count", [5, 5000, 70_000])
def test_every_product_path_is_the_matrix_product(dim, count):
    group = group_of(dim)
    a, b = group.uniform(count, rng(1)), group.uniform(count, rng(2))
    close(group.to_matrix(group.mul(a, b)), group.to_matrix(a) @ group.to_matrix(b), 1e-13)


def test_exp_and_log_agree_with_roma():
    group = group_of(3)
    vector = roma.rotmat_to_rotvec(uniform(20)).T
    close(group.to_matrix(group.exp(vector)), roma.rotvec_to_rotmat(vector.T), 1e-13)
    close(group.log(-group.exp(vector)), vector, 1e-12)


@pytest.mark.parametrize("kappa", [0.0, 0.7, 400.0])
def test_langevin_samples_have_the_exact_law(dim, kappa):
    group = group_of(dim)
    angles = group.angle(group.langevin(torch.full((20_000,), kappa, dtype=torch.float64), rng())).sort().values
    grid = torch.linspace(0, math.pi, 200_001, dtype=torch.float64)
    law = (group.angle_density(grid) * (2 * kappa * (grid.cos() - 1)).exp()).cumsum(0)
    expected = (law / law[-1])[torch.searchsorted(grid, angles)]
    assert (expected - torch.linspace(0, 1, len(angles))).abs().max() < 0.014  # Kolmogorov's test at 0.1%.
