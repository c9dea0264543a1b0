"""Long graphs without triangles, whose noise has heavy tails: what matching queries with retrieved views gives."""

import itertools
import math

import pytest
import torch
from helpers import between, changed, close, jitter, node_error, offsets, problem, public_data, rng, turns, uniform
from torch_geometric.data import Batch, Data

from benchmarks.pairs import renumbered
from torch_misync import MultiIrrepSync, read_graph, solve
from torch_misync.analysis import certify, node_errors
from torch_misync.groups import group_of

ENTRIES = {"solve": solve, "refined": MultiIrrepSync(3, refine=True).consensus}


def route(seed, queries=40, wrong=0):
    """Round a loop, each query is matched with three views of a map. Lengths are less sure than directions."""
    generator, group, count = rng(seed), group_of(3), 2 * queries
    index = torch.tensor([(2 * k, (2 * k + step) % count) for k in range(queries) for step in (-1, 1, 3)]).T
    angle, edges = torch.arange(count).double() * math.tau / count, index.shape[1]
    position = torch.stack([angle.cos(), angle.sin(), 0 * angle], 1) * count / math.tau
    normal = torch.randn(9, edges, generator=generator, dtype=torch.float64)
    truth, noise = uniform(count, 3, seed), math.radians(0.5) * normal[:3] / normal[3:5].square().mean(0).sqrt()
    rot = between(truth, index) @ group.to_matrix(group.exp(noise))
    rot[torch.randperm(edges, generator=generator)[:wrong]] = uniform(wrong, 3, seed + 1)
    translation = offsets(truth, position, index) * (1 + 0.05 * normal[5, :, None]) + 0.01 * normal[6:].T
    return Data(edge_index=index, edge_rot=rot, edge_translation=translation, truth=truth, num_nodes=count)


def overlapping_windows(seed):
    """All pairs of windows that are exact within themselves, and disagree slightly with each other."""
    truth, parts = uniform(48, 3, seed), []
    for start in range(0, 33, 8):
        pairs = torch.tensor(list(itertools.combinations(range(start, start + 16), 2))).T
        parts.append((pairs, between(truth @ jitter(48, 0.5, seed + start + 1), pairs)))
    index, rot = zip(*parts)
    return Data(edge_index=torch.cat(index, 1), edge_rot=torch.cat(rot), truth=truth, num_nodes=48)


def errors(found, data):
    return node_errors(found.rotations, data.truth).rad2deg()


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("make", [route, overlapping_windows])
@pytest.mark.parametrize("seed", range(3))
def test_the_answer_depends_on_neither_numbering_nor_frames(make, seed, entry):
    data, frames = make(seed), uniform(make(seed).num_nodes, 3, 9)
    i, j = data.edge_index
    turned = changed(data, edge_rot=frames[i].mT @ data.edge_rot @ frames[j], truth=data.truth @ frames)
    if "edge_translation" in data:
        turned.edge_translation = (frames[i].mT @ data.edge_translation[..., None])[..., 0]
    first, *others = (errors(ENTRIES[entry](x), x).sort().values for x in (data, turned, renumbered(data, seed)))
    for other in others:
        close(other, first, 0.01)


def test_heavy_tails_are_kept_and_outliers_are_not():
    for seed in range(3):
        data = changed(route(seed, wrong=3), edge_translation=None)
        miss, found = (between(data.truth, data.edge_index) - data.edge_rot).norm(dim=(1, 2)), solve(data)
        assert found.edge_inlier[miss < 0.3].all() and not found.edge_inlier[miss > 1.5].any() and found.order == 4


def test_translations_improve_the_rotations_and_keep_them_certified():
    graphs = [route(seed) for seed in range(4)]
    alone, joint = ([solve(changed(data, **more)) for data in graphs] for more in ({"edge_translation": None}, {}))
    assert all(not found.edge_misplaced.any() and certify(data, found).certified for data, found in zip(graphs, joint))
    before, after = (sum(node_error(*pair).mean() for pair in zip(found, graphs)) for found in (alone, joint))
    assert after < 0.8 * before


def test_a_false_loop_is_still_rejected_for_its_translation():
    data, ends = route(0), torch.tensor([[0], [41]])
    false = {"edge_rot": between(data.truth, ends), "edge_translation": torch.ones(1, 3).double()}
    data = changed(data, **{name: torch.cat([data[name], x]) for name, x in false.items()})
    data.edge_index, data.edge_trusted = torch.cat([data.edge_index, ends], 1), torch.arange(121) % 3 < 2
    data.edge_trusted[-1] = False
    assert solve(data).edge_misplaced.nonzero().tolist() == [[120]]


@pytest.mark.parametrize("more", ["nothing", "node_gravity", "edge_weight"])
def test_the_joint_fit_in_a_batch_and_backwards(more):
    graphs = [route(0, 10), problem(outliers=0.1), route(1, 12)]
    graphs[1] = changed(graphs[1], edge_outlier=None, edge_kappa=None, edge_translation=torch.zeros(90, 3).double())
    for data in graphs:
        gravity, weight = -(data.truth @ jitter(data.num_nodes, 1, 0))[:, 2], torch.linspace(1, 2, data.num_edges)
        data.update(
            {name: x.double() for name, x in (("node_gravity", gravity), ("edge_weight", weight)) if name == more}
        )
    batch = Batch.from_data_list(graphs)
    close(solve(batch).rotations, torch.cat([solve(data).rotations for data in graphs]), 1e-5)

    def run(rot, translation):
        found = solve(batch.clone().update({"edge_rot": rot, "edge_translation": translation}))
        return found.rotations[:20], found.positions[-24:]

    inputs = batch.edge_rot.requires_grad_(), batch.edge_translation.requires_grad_()
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, atol=1e-4)


def test_a_tie_leaves_the_nodes_beyond_it_doubtful():
    """Two ladders hang together by four edges, of which two agree on another turn."""
    ladders = [(2 * k, 2 * k + step) for k in (*range(2, 14), *range(22, 29)) for step in (-3, -1, 1, 3)]
    pairs = torch.tensor([*ladders, (26, 41), (24, 43), (22, 45), (20, 47)]).T
    data = problem(pairs.unique(return_inverse=True)[1], noise=0.5)
    i, j = data.edge_index[:, -2:]
    data.edge_rot[-2:] = data.truth[i].mT @ turns([2.0]) @ data.truth[j]
    found = solve(data)
    assert found.ambiguous and found.node_doubtful[-17:].all() and found.node_doubtful[:-17].float().mean() < 0.5


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_real_route_does_not_flip(entry):
    data = changed(read_graph(public_data("networks/pairs/spagna_255.npz")), edge_translation=None)
    assert all(errors(ENTRIES[entry](x), x).mean() < 4.6 for x in (renumbered(data, seed) for seed in range(4)))
