"""`edge_rot` with K hypotheses for each edge, in the layers and in `solve`."""

import networkx as nx
import pytest
import torch
from helpers import changed, close, edge_error, jitter, posed, problem, rng, uniform
from torch_geometric.data import Batch

from torch_misync import InputError, MultiIrrepSync, analysis, functional, io, read_graph, solve
from torch_misync.datasets import PreprocessedDataset
from torch_misync.nn import DenseMultiIrrepSync
from torch_misync.transforms import DenoiseRotations, MirrorEdges, SolveRotations


def among_others(data, count=3, seed=0):
    """Each measurement at a random place among uniform rotations. `slot` is that place, or −1 if it is wrong."""
    edges, dim = data.edge_rot.shape[:2]
    rot, slot = (
        uniform(edges * count, dim, seed + 7).view(edges, count, dim, dim),
        torch.randint(count, (edges,), generator=rng(seed)),
    )
    rot[torch.arange(edges), slot] = data.edge_rot
    weight = 0.5 + torch.rand(edges, count, generator=rng(seed), dtype=torch.float64)
    return changed(data, edge_rot=rot, edge_weight=weight, slot=slot.masked_fill(data.edge_outlier, -1))


def ambiguous(dim=3, seed=0, count=3):
    return among_others(problem(nx.complete_graph(12), dim, 0.5, 0.1, seed), count, seed)


def dense(data, **options):
    size, rot, weight = data.num_nodes, data.edge_rot, data.edge_weight
    arrays = [x.new_zeros(1, size, size, *x.shape[1:]) for x in (rot, weight)]
    arrays[0][0, *data.edge_index], arrays[1][0, *data.edge_index] = rot, weight
    found = DenseMultiIrrepSync(**options).consensus(*arrays)
    found.edge_rot, found.edge_choice = found.edge_rot[0, *data.edge_index], found.edge_choice[0, *data.edge_index]
    return found


ENTRIES = {
    "solve": solve,
    "plain": MultiIrrepSync(8).consensus,
    "refined": MultiIrrepSync(refine=True).consensus,
    "dense": lambda data: dense(data, refine=True),
    "static": lambda data: dense(data, refine=True, static=True),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_the_right_hypotheses_are_chosen(entry, dim):
    data = ambiguous(dim)
    found = ENTRIES[entry](data)
    assert edge_error(found.edge_rot, data).mean() < (4 if entry == "plain" else 1)
    assert (found.edge_choice == data.slot).double().mean() > (0.9 if dim == 2 else 0.98)


@pytest.mark.parametrize("entry", ENTRIES)
def test_padding_changes_nothing(entry):
    data = ambiguous()
    rot = torch.cat([data.edge_rot, torch.full_like(data.edge_rot[:, :1], torch.nan)], 1)
    padded = changed(data, edge_rot=rot, edge_weight=torch.nn.functional.pad(data.edge_weight, (0, 1)))
    close(ENTRIES[entry](padded).edge_rot, ENTRIES[entry](data).edge_rot, 1e-6)


@pytest.mark.parametrize("entry", ["solve", "plain", "refined"])
def test_one_hypothesis_is_one_measurement_and_batches_work(entry):
    data, run = problem(outliers=0.2), ENTRIES[entry]
    close(run(changed(data, edge_rot=data.edge_rot[:, None])).edge_rot, run(data).edge_rot, 1e-12)
    assert run(data).edge_choice is None
    graphs = [ambiguous(seed=0), ambiguous(seed=1)]
    assert torch.equal(run(Batch.from_data_list(graphs)).edge_choice, torch.cat([run(x).edge_choice for x in graphs]))


def test_hypotheses_that_agree_count_once_and_close_no_cycle():
    data = problem(nx.lollipop_graph(8, 1), noise=1)
    twins = changed(data, edge_rot=torch.stack([data.edge_rot, data.edge_rot @ jitter(29, 0.01, 0)], 1))
    found, single = solve(twins), solve(data)
    assert found.node_doubtful.tolist() == single.node_doubtful.tolist() == [False] * 8 + [True]
    assert 0.7 < found.noise_scale / single.noise_scale < 1.3 and found.edge_inlier.all()
    close(analysis.uncertainty(twins, found).sigma, analysis.uncertainty(data, single).sigma, 0.003)


def test_each_hypothesis_has_its_own_translation():
    data = among_others(posed(3, noise=0.2))
    right = (torch.arange(3) == data.slot[:, None])[..., None]
    found = solve(changed(data, edge_translation=data.edge_translation[:, None] * right + 5 * ~right))
    assert found.edge_translation_residual.shape == (120,) and found.edge_translation_residual.max() < 1


@pytest.mark.parametrize("run", [functional.solve, functional.consensus], ids=["solve", "layer"])
def test_gradcheck(run):
    data = among_others(problem(nx.complete_graph(6), noise=2), 2)
    inputs = data.edge_rot.requires_grad_(), data.edge_weight.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x, w: run(data.edge_index, x, edge_weight=w).edge_rot, inputs, fast_mode=True
    )


def test_the_transforms_leave_a_plain_graph_and_keep_the_rest():
    data = ambiguous()
    for transform in (SolveRotations(), DenoiseRotations(refine=True)):
        clean = transform(data)
        assert torch.equal(clean.edge_rot_raw, data.edge_rot) and torch.equal(clean.edge_weight_raw, data.edge_weight)
        assert torch.equal(clean.edge_choice, data.slot) and solve(clean).edge_inlier.all()
    mirrored = MirrorEdges()(MirrorEdges()(data))
    assert torch.equal(solve(mirrored).edge_choice, data.slot.repeat(2))


def test_they_survive_files_and_preprocessing(misync, tmp_path):
    (tmp_path / "raw").mkdir()
    graphs = {"a": ambiguous(), "b": ambiguous(count=2), "c": problem()}
    for name, data in graphs.items():
        io.write_graph(f"raw/{name}.npz", data)
    data, read = graphs["a"], read_graph("raw/a.npz")
    assert torch.equal(read.edge_rot, data.edge_rot) and torch.equal(read.edge_weight, data.edge_weight)
    for line in ("solve raw/a.npz -o s.npz --certify", "solve raw/a.npz -o s.g2o --drop-outliers", "info raw/a.npz"):
        misync(line)
    assert torch.equal(io.read_solution("s.npz").edge_choice, data.slot)
    close(read_graph("s.g2o").edge_rot, data.edge_rot[torch.arange(66), data.slot][data.slot >= 0], 1e-6)
    misync("denoise raw/a.npz -o clean.npz")
    assert edge_error(read_graph("clean.npz").edge_rot, data).max() < 2
    misync("preprocess raw done --workers 1")
    batch = Batch.from_data_list(list(PreprocessedDataset("done")))
    assert batch.edge_rot_raw.shape == (222, 3, 3, 3) and torch.equal(batch.edge_choice[:66], data.slot)
    assert (batch.edge_weight_raw > 0).sum(1).tolist() == [3] * 66 + [2] * 66 + [1] * 90


def test_what_cannot_be_served_is_refused(tmp_path):
    data = ambiguous()
    spoiled = data.edge_rot.clone()
    spoiled[4, 2] = 0
    for call, cause in [
        (lambda: solve(changed(data, edge_weight=data.edge_weight[:, 0])), r"it needs shape \(66, 3\)"),
        (lambda: solve(changed(data, edge_rot=spoiled)), r"hypothesis 2 of edge 4 \(0 -> 5\) is not a rotation"),
        (lambda: solve(data, loss="quadratic"), "cannot choose"),
        (lambda: solve(data, trusted=torch.ones(66, dtype=torch.bool)), "trusted, but has several"),
        (lambda: io.write_graph(tmp_path / "g.g2o", data), "write hypotheses to .npz"),
        (lambda: functional.cycle_features(data.edge_index, data.edge_rot, [1]), "several hypotheses"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
