import math

import pytest
import torch
from helpers import changed, close, problem, turns
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import ToUndirected

from torch_misync import InputError, MultiIrrepSync, functional, solve

DATA = problem()
EDGES = DATA.num_edges


def spoil(tensor, value):
    tensor = tensor.clone()
    tensor[7] = value
    return tensor


@pytest.fixture(params=["layer", "solve"])
def run(request):
    return MultiIrrepSync(2) if request.param == "layer" else lambda data: solve(data).edge_rot


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"edge_rot": spoil(DATA.edge_rot, math.nan)}, r"edge 7 \(.*NaN"),
        ({"edge_rot": spoil(DATA.edge_rot, math.inf)}, r"edge 7 \(.*NaN or infinity"),
        ({"edge_rot": spoil(DATA.edge_rot, -DATA.edge_rot[7])}, r"edge 7 \(.*reflection"),
        ({"edge_rot": spoil(DATA.edge_rot, 1.1 * DATA.edge_rot[7])}, r"edge 7 \(.*not a rotation"),
        ({"edge_rot": spoil(DATA.edge_rot, 0)}, r"edge 7 \(.*not a rotation"),
        ({"edge_rot": DATA.edge_rot[1:]}, "one matrix each"),
        ({"edge_rot": torch.ones(EDGES, 4)}, "shape"),
        ({"edge_rot": DATA.edge_rot.long()}, "dtype"),
        ({"edge_rot": None}, "edge_rot is missing"),
        ({"edge_index": spoil(DATA.edge_index.T, 30).T}, r"edge 7 \(.*out of range"),
        ({"edge_index": spoil(DATA.edge_index.T, -1).T}, r"edge 7 \(.*out of range"),
        ({"edge_index": DATA.edge_index.T}, r"shape \(2, E\)"),
        ({"edge_weight": spoil(torch.ones(EDGES), -1)}, r"edge_weight of edge 7 \("),
        ({"edge_kappa": spoil(torch.ones(EDGES), math.nan)}, r"edge_kappa of edge 7 \("),
        ({"edge_weight": torch.ones(3)}, "edge_weight has shape"),
        ({"batch": torch.arange(30) % 2}, "joins two graphs"),
    ],
)
def test_bad_input_is_named(run, attributes, message):
    with pytest.raises(InputError, match=message):
        run(changed(DATA, **attributes))


def test_a_tensor_is_not_data(run):
    with pytest.raises(InputError, match="functional"):
        run(DATA.edge_rot)


def test_rounded_rotations_are_projected(run):
    out = run(changed(DATA, edge_rot=DATA.edge_rot.round(decimals=3)))
    close(out, run(DATA), 2e-3)
    close(out @ out.mT, torch.eye(3, dtype=out.dtype).expand_as(out), 1e-12)


def test_to_undirected_is_named_even_in_one_graph_of_a_batch(run):
    bare = Data(edge_index=DATA.edge_index, edge_rot=DATA.edge_rot, num_nodes=30)
    with pytest.raises(InputError, match="ToUndirected"):
        run(Batch.from_data_list([bare] * 5 + [ToUndirected()(bare)]))


def test_half_turns_listed_both_ways_are_not_mistaken_for_it(run):
    data = Data(edge_index=torch.tensor([[0, 1], [1, 0]]), edge_rot=turns([math.pi] * 2), num_nodes=2)
    close(run(data), data.edge_rot, 1e-9)


def test_repeats_count_and_mirrors_do_not():
    index = torch.tensor([[0, 1, 0, 0], [1, 0, 1, 1]])
    solution = functional.solve(index, turns([0.03, -0.03, 0.0, 0.0]), loss="quadratic")
    close(solution.rotations[1], turns([0.01])[0], 1e-5)
