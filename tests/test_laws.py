"""Laws that hold for every pair of attributes, at every entry point that reads them. The table drives them."""

import inspect
import itertools
import math
import warnings

import networkx as nx
import pytest
import torch
from helpers import changed, close, jitter, offsets, problem, rng, turns, uniform
from torch_geometric.data import Batch, Data

from torch_misync import InputError, MultiIrrepSync, functional, solve
from torch_misync.groups import group_of
from torch_misync.inputs.attributes import ATTRIBUTES, KEYWORDS, PLAIN, SOLVER, STATIC
from torch_misync.nn import DenseMultiIrrepSync
from torch_misync.transforms import MirrorEdges, SolveRotations

NODES = 8
NEEDS = {"node_prior_kappa": "node_prior", "node_frame": "node_mount", "node_mount": "node_frame"}
NAMES = [name for name, attribute in ATTRIBUTES.items() if attribute.readers]
CONSTANT = ("node_time", "node_symmetry", "node_axis")


def examples(seed):
    """A graph, and a value of each attribute. Nodes 6 and 7 may be symmetric, so nothing else is known of them."""
    data, generator = problem(nx.complete_graph(NODES), seed=seed), rng(seed + 1)
    truth, edges, known = data.truth, data.num_edges, torch.arange(NODES) < 6

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def on(nodes, values):
        return torch.where(nodes.view(-1, *[1] * (values.dim() - 1)), values, torch.nan)

    data.edge_rot[5] = uniform(1, 3, seed + 2)
    root = torch.eye(3) + 0.2 * normal(edges, 3, 3)
    return Data(edge_index=data.edge_index, edge_rot=data.edge_rot, num_nodes=NODES), {
        "edge_weight": (0.3 * normal(edges)).exp(),
        "edge_kappa": 400 * (0.3 * normal(edges)).exp(),
        "edge_trusted": torch.arange(edges) % 7 == 0,
        "edge_translation": offsets(truth, place := normal(NODES, 3), data.edge_index) + 0.02 * normal(edges, 3),
        "edge_direction": offsets(truth, place, data.edge_index) + 0.02 * normal(edges, 3),
        "edge_information": 800 * root @ root.mT,
        "node_time": torch.arange(NODES).double(),
        "node_gravity": on(known, -(truth @ jitter(NODES, 1, seed + 3))[:, 2]),
        "node_prior": on(known, truth @ jitter(NODES, 2, seed + 4)),
        "node_prior_kappa": (0.3 * normal(NODES)).exp(),
        "node_frame": torch.tensor([-1, 0, 0, -1, 1, 1, -1, -1]),
        "node_mount": on(known, truth[[0, 1, 1, 3, 4, 4, 6, 7]].mT @ truth),
        "node_symmetry": on(torch.arange(NODES) == 6, turns([math.pi]).expand(NODES, 1, 3, 3)),
        "node_axis": on(torch.arange(NODES) == 7, truth.new_tensor([0, 0, 1]).expand(NODES, 3)),
    }


def with_needed(names):
    return sorted({*names, *(NEEDS[name] for name in names if name in NEEDS)})


def graph(names, empty=(), seed=0):
    """With the attributes `names`, and with nothing known in those that are only `empty`."""
    data, values = examples(seed)
    blank = {name: torch.full_like(values[name], ATTRIBUTES[name].unknown) for name in with_needed(empty)}
    return changed(data, **blank | {name: values[name] for name in with_needed(names)})


def solved(data):
    found = solve(data, tolerance=1e-12)
    positions = torch.zeros_like(found.rotations[:, 0]) if found.positions is None else found.positions.nan_to_num(0)
    assert found.converged.all()
    return found.edge_rot, torch.cat([beside_symmetry(found.rotations), positions[..., None]], 2)


def beside_symmetry(rotations):
    """A symmetric node may come back as any copy."""
    return rotations * (torch.arange(len(rotations)) % NODES < 6)[:, None, None]


def layered(refine):
    def run(data):
        found = MultiIrrepSync(2, refine=refine).consensus(data)
        return found.edge_rot, beside_symmetry(found.rotations)

    return run


ENTRIES = {"solve": (solved, SOLVER), "refined": (layered(True), SOLVER), "plain": (layered(False), PLAIN)}
PAIRS = {tuple(with_needed(pair)): pair for pair in itertools.combinations(NAMES, 2)}.values()
CASES = [
    pytest.param(run, pair, id="-".join([entry, *pair]))
    for entry, (run, reader) in ENTRIES.items()
    for pair in PAIRS
    if all(reader in ATTRIBUTES[name].readers for name in pair)
]
pytestmark = pytest.mark.filterwarnings("error:torch_misync")


def same(found, wanted):
    for a, b in zip(found, wanted):
        close(a, b, 2e-5)


def test_every_attribute_has_an_example_of_the_shape_in_the_table():
    values = examples(0)[1]
    assert {name: x.shape[1:] for name, x in values.items()} == {
        name: tuple(map(abs, ATTRIBUTES[name].row(group_of(3)))) for name in NAMES
    }


@pytest.mark.parametrize(("run", "pair"), CASES)
def test_neither_empty_attributes_nor_batch_mates_nor_mirrors_change_anything(run, pair):
    """Each graph of the batch has one of the two attributes empty, but for the last."""
    singles = [run(graph([name], seed=seed)) for seed, name in enumerate(pair)] + [run(both := graph(pair, seed=2))]
    batch = Batch.from_data_list([*(graph([name], pair, seed) for seed, name in enumerate(pair)), both])
    same(run(batch), [torch.cat(parts) for parts in zip(*singles)])
    edge_rot, nodes = run(MirrorEdges()(both))
    same((edge_rot[: both.num_edges], nodes), singles[2])


@pytest.mark.parametrize(("run", "pair"), CASES)
def test_gradients_equal_finite_differences(run, pair):
    data, generator = graph(pair, seed=3), rng()
    names = ["edge_rot", *(x for x in with_needed(pair) if data[x].is_floating_point() and x not in CONSTANT)]
    pushes = {name: torch.randn(data[name].shape, generator=generator).double() * data[name] for name in names}
    if "edge_information" in pushes:
        pushes["edge_information"] = pushes["edge_information"] + pushes["edge_information"].mT

    def loss(step):
        results = run(changed(data, **{name: data[name] + step * x.nan_to_num(0) for name, x in pushes.items()}))
        return sum((x * torch.randn(x.shape, generator=rng(1))).sum() for x in results)

    zero, ahead, behind = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.0, 1e-6, -1e-6))
    wanted = (loss(ahead) - loss(behind)).item() / 2e-6
    assert torch.autograd.grad(loss(zero), zero)[0].item() == pytest.approx(wanted, rel=1e-4, abs=1e-4)


def as_dense(data):
    """With rubbish wherever no edge is, and one masked node."""

    def spread(name):
        place = (0, *data.edge_index) if name.startswith("edge") else (0, slice(NODES))
        shape = (1, *[NODES + 1] * (len(place) - 1), *data[name].shape[1:])
        dense = data[name].new_full(shape, -math.inf if data[name].is_floating_point() else 1)
        dense[place] = data[name]
        return dense

    weight = torch.zeros(1, NODES + 1, NODES + 1).double()
    weight[0, *data.edge_index] = 1
    arguments = spread("edge_rot"), weight, torch.arange(NODES + 1)[None] < NODES
    return arguments, {name: spread(name) for name in KEYWORDS if name in data}


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("name", KEYWORDS)
def test_tensors_dense_arrays_and_a_data_give_the_same_or_say_why_not(name, refine):
    data, layer = graph([name]), MultiIrrepSync(2, refine=refine)
    keywords, (arguments, dense) = {x: data[x] for x in with_needed([name])}, as_dense(data)
    calls = [
        lambda: layer(data.edge_index, data.edge_rot, **keywords),
        lambda: functional.multi_irrep_sync(data.edge_index, data.edge_rot, lmax=2, refine=refine, **keywords),
        lambda: DenseMultiIrrepSync(2, refine=refine)(*arguments, **dense)[0, *data.edge_index],
    ]
    if (SOLVER if refine else PLAIN) in KEYWORDS[name].readers:
        same([call() for call in calls], [layer(data)] * 3)
        return
    for call in calls:
        with pytest.raises(InputError, match=f"only refine=True reads {min(keywords)}"):
            call()
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert torch.equal(layer(data), layer(graph([], [name])))
    assert [name in str(x.message) for x in caught] == [True] * (not KEYWORDS[name].unasked)


@pytest.mark.parametrize("name", [name for name, x in KEYWORDS.items() if STATIC not in x.readers])
def test_the_static_layer_names_what_it_does_not_read(name):
    arguments, dense = as_dense(graph([name]))
    with pytest.raises(InputError, match=f"static=True does not read {name}"):
        DenseMultiIrrepSync(1, static=True)(*arguments, **{name: dense[name]})


@pytest.mark.parametrize("name", KEYWORDS)
def test_the_refined_layer_reads_what_solve_reads(name):
    data = graph([name], seed=4)
    found, wanted = MultiIrrepSync(3, refine=True).consensus(data), solve(data)
    same((found.edge_rot, beside_symmetry(found.rotations)), (wanted.edge_rot, beside_symmetry(wanted.rotations)))


@pytest.mark.parametrize("entry", ["solve", "refined"])
@pytest.mark.parametrize("removed_by", ["edge_weight", "edge_kappa"])
def test_removed_reverse_edges_change_nothing_whatever_they_hold(entry, removed_by):
    data, run = graph([name for name in NAMES if name.startswith("edge")]), ENTRIES[entry][0]
    both, removed = MirrorEdges()(data), slice(data.num_edges, None, 2)
    both[removed_by][removed], both.edge_trusted[removed] = 0, True
    both.edge_translation[removed], both.edge_information[removed] = 0, torch.eye(3)
    edge_rot, nodes = run(both)
    same((edge_rot[: data.num_edges], nodes), run(data))


def test_rows_that_one_graph_lacks_shift_no_others():
    first, second = (graph(["edge_translation", "node_time", "edge_kappa"], seed=seed) for seed in range(2))
    first.node_id = second.node_id = torch.arange(NODES)
    short = changed(first, edge_translation=first.edge_translation[:-2], node_time=first.node_time[:-1])
    same(solved(Batch.from_data_list([short, second])), map(torch.cat, zip(solved(short), solved(second))))
    uneven = changed(first, edge_kappa=first.edge_kappa[1:]), changed(second, edge_kappa=torch.ones(29).double())
    with pytest.raises(InputError, match="edge_kappa has 27 rows in graph 0 of the batch, which needs 28"):
        solve(Batch.from_data_list(uneven))


def test_what_a_transform_keeps_as_raw_is_mirrored_too():
    data = graph(["edge_translation", "edge_information"])
    for name in ("edge_rot", "edge_translation", "edge_information"):
        data[name] = torch.stack([data[name], data[name].roll(1, 0)], 1)
    found, wanted = MirrorEdges()(SolveRotations()(data)), MirrorEdges()(data)
    for name in ("edge_rot", "edge_translation", "edge_information"):
        close(found[f"{name}_raw"], wanted[name], 1e-12)


def test_the_entry_points_of_the_solver_have_the_same_defaults():
    first, *others = (inspect.signature(x).parameters for x in (functional.solve, solve, SolveRotations))
    assert all(first[name] == option for other in others for name, option in other.items() if name != "data")
