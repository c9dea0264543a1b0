import torch
from helpers import close, rng

from torch_misync.groups import group_of
from torch_misync.groups.base import flatten
from torch_misync.groups.grid import highest_points
from torch_misync.groups.maximum import maximize


def scaled(blocks):
    """The blocks as the layer weighs them, and the orders' shares."""
    share = torch.tensor([float(block.shape[1] ** 2) for block in blocks], dtype=torch.float64)
    share = (share / share.sum())[:, None].expand(-1, len(blocks[0]))
    return [block * part[0] / block.shape[1] for block, part in zip(blocks, share)], share


def rough_series(group):
    return scaled([group.irreps(group.uniform(60, rng(order)), 4)[order] for order in range(4)])


def test_a_clean_series_peaks_at_its_rotation(dim):
    group = group_of(dim)
    target = group.uniform(40, rng(1))
    peak = maximize(group, *scaled(group.irreps(target, 6)))
    close(group.to_matrix(peak.spinor), group.to_matrix(target), 1e-10)
    close(peak.height, torch.ones_like(peak.height), 1e-10)


def test_no_sample_beats_the_maximum_of_a_rough_series(dim):
    group = group_of(dim)
    blocks, share = rough_series(group)
    sampled = (flatten(blocks) @ flatten(group.irreps(group.uniform(40_000, rng(5)), 4)).T).amax(1)
    assert (maximize(group, blocks, share).height >= sampled - 1e-9).all()


def test_the_grid_gives_the_series_values_at_its_points(dim):
    group = group_of(dim)
    series = flatten(rough_series(group)[0])
    values, points = highest_points(group, series, 4, 5)
    naive = flatten(group.irreps(points.flatten(0, 1).T, 4)).view(60, 5, -1) @ series[..., None]
    close(values, naive[..., 0], 1e-12)


def test_a_tie_has_no_margin(dim):
    group = group_of(dim)
    a, b = (group.exp(torch.full((group.dof, 1), x, dtype=torch.float64)) for x in (0.0, 1.3))
    blocks = [(x + y) / 2 for x, y in zip(group.irreps(a, 5), group.irreps(b, 5))]
    assert maximize(group, *scaled(blocks)).margin < 1e-6
