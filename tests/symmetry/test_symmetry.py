"""`node_symmetry` and `node_axis`, in `solve` and in the layer."""

import itertools
import json
import math

import networkx as nx
import pytest
import torch
from helpers import (
    ROOT,
    between,
    changed,
    close,
    degrees_apart,
    jitter,
    offsets,
    problem,
    rng,
    turn_about,
    turns,
    uniform,
)
from scipy.spatial.transform import Rotation
from torch_geometric.data import Batch, Data

from torch_misync import InputError, MultiIrrepSync, analysis, fourier, functional, io, read_graph, solve
from torch_misync.datasets import PreprocessedDataset
from torch_misync.groups import group_of
from torch_misync.inputs.symmetry import node_groups

EYE, NONE, UP = torch.eye(3).double(), torch.full((3,), torch.nan).double(), torch.tensor([0, 0, 1]).double()
FLIP, CORNER = torch.diag(torch.tensor([1, -1, -1])).double(), EYE.roll(1, 0)
KINDS = {
    "plain": (EYE, EYE, NONE),
    "half turn": (turns([math.pi])[0], EYE, NONE),
    "prism": (turns([math.pi / 3])[0], FLIP, NONE),
    "cube": (turns([math.pi / 2])[0], CORNER, NONE),
    "cone": (EYE, EYE, UP),
    "cylinder": (FLIP, EYE, UP),
}
ENTRIES = {"solve": solve, "refined": MultiIrrepSync(4, refine=True).consensus, "plain": MultiIrrepSync(6).consensus}


def with_kinds(data, kinds):
    first, second, axis = map(torch.stack, zip(*(KINDS[kind] for kind in kinds)))
    return changed(data, node_symmetry=torch.stack([first, second], 1), node_axis=axis)


def other_copies(data, seed=0):
    """Each edge between random symmetries of its ends."""
    generator, factors = rng(seed), []
    for nodes in data.edge_index:
        spin = turns(7 * torch.rand(len(nodes), generator=generator), data.edge_rot.shape[1])
        spins = data.node_axis[nodes, 0].isfinite() if "node_axis" in data else torch.zeros_like(nodes).bool()
        factor = torch.where(spins[:, None, None], spin, turns([0], spin.shape[1]))
        for k in range(12):
            used = torch.rand(len(nodes), 1, 1, generator=generator) < 0.5
            factor = torch.where(used, factor @ data.node_symmetry[nodes, k % 2], factor)
        factors.append(factor)
    moved = changed(data, edge_rot=factors[0] @ data.edge_rot @ factors[1])
    if "edge_translation" in data:
        moved.edge_translation = (factors[0] @ data.edge_translation[..., None])[..., 0]
    return moved


def scene(objects=tuple(KINDS), cameras=8, upright=False, located=True, noise=1, outliers=0.1, seed=0):
    """Cameras that all see all objects, which may stand `upright` on a table."""
    index = torch.tensor(list(itertools.product(range(cameras), range(cameras, cameras + len(objects))))).T
    truth, position = (
        uniform(cameras + len(objects), 3, seed + 1),
        torch.randn(cameras + len(objects), 3, generator=rng(seed)).double(),
    )
    position[:cameras] *= 5 / position[:cameras].norm(dim=1, keepdim=True)
    if upright:
        truth[cameras:] = turns(torch.arange(len(objects)))
    wrong = torch.rand(index.shape[1], 1, 1, generator=rng(seed + 2)) < outliers
    rot = torch.where(
        wrong, uniform(len(wrong), 3, seed + 3), between(truth, index) @ jitter(len(wrong), noise, seed + 4)
    )
    data = Data(
        edge_index=index, edge_rot=rot, truth=truth, position=position, wrong=wrong.flatten(), num_nodes=len(truth)
    )
    if located:  # Far less sure in depth than across.
        error = torch.randn(len(wrong), 4, generator=rng(seed + 5)).double() * noise
        data.edge_translation = offsets(truth, position, index) * (1 + 0.02 * error[:, :1]) + 0.01 * error[:, 1:]
    return other_copies(with_kinds(data, ["plain"] * cameras + list(objects)), seed)


def errors(found, data):
    return analysis.node_errors(
        found.rotations, data.truth, node_symmetry=data.node_symmetry, node_axis=data.node_axis
    ).rad2deg()


def edge_errors(found, data):
    """To the nearest copy of the truth."""
    group = group_of(data.edge_rot.shape[1])
    symmetry, spinor = (
        node_groups(group, data.node_symmetry, getattr(data, "node_axis", None)),
        group.from_matrix(found.edge_rot),
    )
    nearest = symmetry.nearest(data.edge_index, group.from_matrix(between(data.truth, data.edge_index)), spinor)
    return degrees_apart(group.to_matrix(nearest), found.edge_rot)


@pytest.mark.parametrize(("name", "size"), [("C7", 7), ("D12", 24), ("T", 12), ("O", 24), ("I", 60)])
@pytest.mark.parametrize("decimals", [3, 15])
def test_rounded_generators_give_the_exact_group(name, size, decimals):
    frame, group = uniform(1), group_of(3)
    whole = frame @ torch.tensor(Rotation.create_group(name).as_matrix()) @ frame.mT
    generators = whole[torch.randperm(size, generator=rng())[:5]].round(decimals=decimals)
    symmetry = node_groups(group, generators[None], None)
    found = group.to_matrix(symmetry.copies[:, 0])
    assert (
        len(found) == size
        and torch.cdist(whole.flatten(1), found.flatten(1)).amin(1).max() < 10.0**-decimals * 9 + 1e-7
    )
    for (projector,) in symmetry.projectors(6):
        close(projector @ projector, projector, 1e-12)


@pytest.mark.parametrize("ends", list(itertools.combinations_with_replacement(["plain", "prism", "cylinder"], 2)))
def test_no_copy_is_nearer_than_the_nearest(ends):
    data, group = with_kinds(Data(edge_index=torch.tensor([[0], [1]]).expand(2, 4000)), [*ends, "cone"]), group_of(3)
    data.edge_rot, target = uniform(1).expand(4000, 3, 3), uniform(1, 3, 2).expand(4000, 3, 3)
    symmetry = node_groups(group, data.node_symmetry, data.node_axis)
    nearest = symmetry.nearest(data.edge_index, *map(group.from_matrix, (data.edge_rot, target)))
    gap = degrees_apart(other_copies(data).edge_rot, target).min() - degrees_apart(group.to_matrix(nearest), target)[0]
    assert -1e-6 < gap < 2


@pytest.mark.parametrize("entry", ["solve", "refined"])
@pytest.mark.parametrize("located", [False, True])
def test_exact_edges_are_recovered(entry, located):
    data = scene(noise=0, located=located)
    found = ENTRIES[entry](data)
    assert errors(found, data).max() < 0.01
    close(found.edge_rot[~data.wrong], data.edge_rot[~data.wrong], 1e-4)


@pytest.mark.parametrize("entry", ENTRIES)
def test_copies_change_only_which_copy_comes_back(entry):
    data = scene()
    found, again = (ENTRIES[entry](x) for x in (data, other_copies(data, 5)))
    close(errors(again, data), errors(found, data), 1e-3)
    close(
        degrees_apart(again.edge_rot, other_copies(data, 5).edge_rot),
        degrees_apart(found.edge_rot, data.edge_rot),
        1e-3,
    )
    assert errors(found, data).mean() < (8 if entry == "plain" else 1.5)
    assert degrees_apart(found.edge_rot, data.edge_rot)[~data.wrong].mean() < 10


@pytest.mark.parametrize("entry", ["solve", "refined"])
def test_either_end_may_be_the_symmetric_one(entry):
    data = scene(["cone"] * 5, upright=True)
    back = -(data.edge_rot.mT @ data.edge_translation[..., None])[..., 0]
    turned = changed(data, edge_index=data.edge_index.flip(0), edge_rot=data.edge_rot.mT, edge_translation=back)
    close(errors(ENTRIES[entry](turned), data), errors(ENTRIES[entry](data), data), 0.02)


@pytest.mark.parametrize("entry", ENTRIES)
def test_both_ends_symmetric_in_space_and_in_the_plane(entry, dim):
    data = problem(nx.complete_graph(12), dim, noise=1, outliers=0.1)
    data = other_copies(changed(data, node_symmetry=turns([math.tau / 3, 0], dim).expand(12, 2, dim, dim)))
    assert edge_errors(ENTRIES[entry](data), data).mean() < (8 if entry == "plain" else 1.5)


def test_translations_settle_what_rotations_leave_open_and_else_it_is_flagged():
    data = scene(["cone", "cylinder"] * 3, upright=True)
    found = solve(data)
    assert errors(found, data).max() < 2 and found.converged and not found.node_doubtful.any()
    assert (found.edge_inlier == ~data.wrong).double().mean() > 0.95
    close(found.positions, (data.position - data.position[0]) @ data.truth[0], 0.4)
    del data.edge_translation
    found = solve(data)
    assert found.ambiguous and found.node_doubtful[:8].all() and not found.node_doubtful[8:].any()


def test_a_cluster_that_hangs_on_one_axis_is_flagged():
    pairs = [
        *itertools.combinations(range(6), 2),
        *itertools.combinations(range(6, 10), 2),
        *((k, 10) for k in range(10)),
    ]
    data = other_copies(with_kinds(problem(torch.tensor(pairs).T, noise=1), ["plain"] * 10 + ["cone"]))
    assert solve(data).node_doubtful.tolist() == [False] * 6 + [True] * 4 + [False]


def test_a_hard_graph_with_one_symmetric_node_is_solved_as_well_as_without():
    data = problem(nx.complete_graph(40), outliers=0.75)
    symmetric = other_copies(with_kinds(data, ["plain"] * 39 + ["half turn"]))
    found, plain = (errors(solve(x), symmetric) for x in (symmetric, data))
    assert (found > 10).sum() <= (plain > 10).sum() <= 1 and found[found < 10].mean() < 1.2 * plain[plain < 10].mean()


@pytest.mark.parametrize("entry", ENTRIES)
def test_graphs_without_symmetry_get_the_same_answer(entry):
    run, plain, other = ENTRIES[entry], with_kinds(problem(outliers=0.2), ["plain"] * 30), scene(located=False)
    assert torch.equal(run(plain).edge_rot, run(problem(outliers=0.2)).edge_rot)
    names = "edge_index", "edge_rot", "node_symmetry", "node_axis", "num_nodes"
    batch = Batch.from_data_list([Data(**{name: x[name] for name in names}) for x in (plain, other)])
    close(run(batch).edge_rot, torch.cat([run(plain).edge_rot, run(other).edge_rot]), 1e-3)


def test_with_fixed_nodes_hypotheses_and_distributions():
    data = scene(outliers=0)
    found = solve(data, fixed=(torch.tensor([3]), data.truth[3:4]))
    assert degrees_apart(found.rotations[:8], data.truth[:8]).max() < 3
    several = changed(data, edge_rot=torch.stack([uniform(48, 3, 9), data.edge_rot], 1))
    for entry in ("solve", "refined"):
        assert (ENTRIES[entry](several).edge_choice == 1).double().mean() > 0.9
    series = changed(data, edge_rot=None, edge_fourier=fourier.from_samples(data.edge_rot[:, None], lmax=6))
    assert errors(MultiIrrepSync(6, refine=True).consensus(series), data).mean() < 2


@pytest.mark.parametrize("options", [None, {"refine": True, "lmax": 2}, {"lmax": 2}], ids=ENTRIES)
def test_gradcheck(options):
    data = scene(["plain", "half turn", "cone"], cameras=3, outliers=0)
    given = {name: data[name] for name in ("node_symmetry", "node_axis")}

    def run(rot, weight, translation):
        more = given | {"edge_weight": weight} | ({} if options == {"lmax": 2} else {"edge_translation": translation})
        return (functional.solve if options is None else functional.consensus)(
            data.edge_index, rot, **more, **options or {}
        ).edge_rot

    inputs = data.edge_rot, torch.linspace(1, 2, 9).double(), data.edge_translation
    assert torch.autograd.gradcheck(run, [x.requires_grad_() for x in inputs], fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("outliers", [0, 1])
def test_open_or_meaningless_graphs_have_finite_gradients(entry, outliers):
    data = scene(["cone"] * 3, cameras=3, upright=True, located=False, noise=0, outliers=outliers)
    data.edge_rot = data.edge_rot.float().requires_grad_()
    found = ENTRIES[entry](data)
    assert torch.autograd.grad(found.edge_rot.sin().sum() + found.rotations.sum(), data.edge_rot)[0].isfinite().all()


def test_they_survive_files_and_preprocessing(misync, tmp_path):
    (tmp_path / "raw").mkdir()
    data = scene()
    for name, graph in (("a", data), ("b", problem())):
        io.write_graph(f"raw/{name}.npz", graph)
    assert errors(solve(read_graph("raw/a.npz")), data).max() < 3
    misync("solve raw/a.npz -o s.tum")
    assert "symmetric" in misync("evaluate s.tum raw/a.npz", 1).err
    misync("preprocess raw done --workers 1")
    batch = Batch.from_data_list(list(PreprocessedDataset("done")))
    assert torch.equal(batch.node_symmetry[:14], data.node_symmetry) and solve(batch).converged.all()


def test_bop_symmetries_and_their_offsets(tmp_path):
    motion = torch.eye(4).double()
    motion[:3, :3], motion[:3, 3] = FLIP, torch.tensor([0, 6, 8])
    spin = {"axis": [0, 0, 2], "offset": [1, 3, 9]}
    infos = {
        "1": {"diameter": 5},
        "2": {"symmetries_discrete": [motion.flatten().tolist()], "symmetries_continuous": [spin]},
    }
    (tmp_path / "models_info.json").write_text(json.dumps(infos))
    found = io.symmetries_from_bop(tmp_path / "models_info.json", torch.tensor([-1, 2, 1]))
    close(found.node_symmetry, torch.stack([EYE, FLIP, EYE])[:, None], 0)
    assert found.node_axis[1].tolist() == [0, 0, 1] and found.node_axis[[0, 2]].isnan().all()
    close(found.centre, torch.tensor([[0, 0, 0], [1, 3, 4], [0, 0, 0]]).double(), 1e-12)
    with pytest.raises(InputError, match="no object 3"):
        io.symmetries_from_bop(infos, [3])
    for ids in ([1.5], ["one"], 2, torch.ones(2, 2)):
        with pytest.raises(InputError, match="one whole number"):
            io.symmetries_from_bop(infos, ids)
    with pytest.raises(InputError, match="has no direction"):
        io.symmetries_from_bop({1: {"symmetries_continuous": [{"axis": [0, 0, 0]}]}}, [1])


@pytest.mark.parametrize("name", ["C2", "C6", "D4", "O"])
def test_symmetries_that_were_fitted_to_a_mesh_become_the_nearest_exact_group(name):
    exact = torch.from_numpy(Rotation.create_group(name).as_matrix())
    exact = exact[(exact - EYE).flatten(1).norm(dim=1) > 0.1]
    found = node_groups(group_of(3), (exact @ jitter(len(exact), 0.2, 0))[None], None)
    copies = group_of(3).to_matrix(found.copies[:, 0]).flatten(1)
    assert len(copies) == len(exact) + 1 and torch.cdist(exact.flatten(1), copies).amin(1).max() < 0.01
    products = copies.view(-1, 1, 3, 3) @ copies.view(-1, 3, 3)
    assert torch.cdist(products.reshape(-1, 9), copies).amin(1).max() < 1e-6
    with pytest.raises(InputError, match="no finite group"):
        node_groups(group_of(3), torch.cat([exact, exact[:1] @ turn_about((3, 3, 3))])[None], None)


@pytest.mark.parametrize("entry", ["solve", "refined"])
def test_wrong_hypotheses_do_not_pull_on_symmetric_nodes(entry):
    data = scene(noise=0, outliers=0)
    data.edge_rot = torch.stack([uniform(data.num_edges, 3, 9), data.edge_rot], 1)
    found = ENTRIES[entry](data)
    assert errors(found, data).max() < 1e-4 and (found.edge_choice == 1).all()


def test_the_functions_read_symmetries():
    data = scene()
    symmetries = {"node_symmetry": data.node_symmetry, "node_axis": data.node_axis}
    expected = MultiIrrepSync(4)(data)
    close(functional.multi_irrep_sync(data.edge_index, data.edge_rot, lmax=4, **symmetries), expected, 1e-9)
    close(functional.consensus(data.edge_index, data.edge_rot, lmax=4, **symmetries).edge_rot, expected, 1e-6)


def test_bad_symmetries_and_blind_analyses_are_refused():
    data = scene()

    def with_last(first, second=EYE, axis=NONE):
        matrices = torch.cat([data.node_symmetry[:-1], torch.stack([first, second])[None]])
        return changed(data, node_symmetry=matrices, node_axis=torch.cat([data.node_axis[:-1], axis[None]]))

    for call, cause in [
        (lambda: solve(with_last(turns([1])[0])), "node 13 generates no finite group"),
        (lambda: solve(with_last(turns([math.tau / 5])[0], CORNER)), "no finite group"),
        (lambda: solve(with_last(CORNER, axis=UP)), "turns its node_axis aside"),
        (lambda: solve(with_last(-EYE)), "is a reflection"),
        (lambda: solve(with_last(EYE, axis=0 * UP)), "is no direction"),
        (lambda: MultiIrrepSync()(changed(data, node_symmetry=data.node_symmetry[:, 0])), "node_symmetry has shape"),
        (lambda: solve(changed(problem(dim=2), node_axis=UP.expand(30, 3))), "planar"),
        (lambda: solve(changed(data, node_prior=data.truth)), "node 9 is symmetric"),
        (lambda: analysis.uncertainty(data, solve(data)), "does not cover symmetric"),
        (lambda: analysis.certify(data, data.truth), "does not cover symmetric"),
        (lambda: analysis.evaluate(data.truth[9:], data.truth[9:], node_axis=UP.expand(5, 3)), "none fixes the gauge"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_the_stored_sample_with_hypotheses_and_symmetries_opens():
    folder = ROOT / "tests" / "stored" / "v1"
    data, stored = read_graph(folder / "graph_ambiguous.npz"), io.read_solution(folder / "solution_ambiguous.npz")
    assert data.edge_rot.shape == (12, 2, 3, 3) and errors(stored, data).max() < 3
    assert solve(data).edge_choice.tolist() == stored.edge_choice.tolist() == [1] * 12
