import torch
from helpers import close, rng

from torch_misync.groups import group_of
from torch_misync.groups.maximum import flatten, maximize


def shares(blocks, count):
    share = torch.tensor([float(block.shape[1] ** 2) for block in blocks], dtype=torch.float64)
    return (share / share.sum())[:, None].expand(-1, count)


def test_a_clean_series_peaks_at_its_rotation_from_any_seed(dim):
    group = group_of(dim)
    target = group.uniform(40, rng(1))
    blocks = group.irreps(target, 6)
    peak = maximize(group, blocks, shares(blocks, 40), group.uniform(40, rng(2)))
    close(group.to_matrix(peak.spinor), group.to_matrix(target), 1e-10)
    close(peak.height, torch.ones_like(peak.height), 1e-10)


def test_no_sample_beats_the_maximum_of_a_rough_series(dim):
    group = group_of(dim)
    blocks = [group.irreps(group.uniform(60, rng(order)), 4)[order] for order in range(4)]
    share = shares(blocks, 60)
    peak = maximize(group, blocks, share, group.uniform(60, rng(9)))
    series = flatten([block * part[0] / block.shape[1] for block, part in zip(blocks, share)])
    sampled = (series @ flatten(group.irreps(group.uniform(40_000, rng(5)), 4)).T).amax(1)
    assert (peak.height >= sampled - 1e-9).all()


def test_a_tie_has_no_margin(dim):
    group = group_of(dim)
    a, b = (group.exp(torch.full((group.dof, 1), x, dtype=torch.float64)) for x in (0.0, 1.3))
    blocks = [(x + y) / 2 for x, y in zip(group.irreps(a, 5), group.irreps(b, 5))]
    assert maximize(group, blocks, shares(blocks, 1), a).margin < 1e-6
