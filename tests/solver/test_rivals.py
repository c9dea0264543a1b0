"""Rival answers: which nodes move together, by what rotation, and which edges decide it."""

import itertools
import json
import math

import pytest
import torch
from helpers import between, changed, close, degrees_apart, jitter, node_error, problem, turns, uniform
from torch_geometric.data import Batch, Data

from torch_misync import solve
from torch_misync.cli import main
from torch_misync.io import read_solution, write_graph, write_solution


def two_rooms(dim=3, seed=0):
    """Cliques of 9 and of 5 nodes. Three right edges join them, and three that agree on a quarter turn."""
    inner = [*itertools.combinations(range(9), 2), *itertools.combinations(range(9, 14), 2)]
    index = torch.tensor([*inner, (0, 9), (1, 10), (2, 11), (3, 12), (4, 13), (5, 9)]).T
    truth = uniform(14, dim, seed)
    mistaken = torch.cat([truth[:9], turns([math.pi / 2], dim) @ truth[9:]])
    rot = torch.cat([between(truth, index[:, :-3]), between(mistaken, index[:, -3:])])
    return Data(edge_index=index, edge_rot=rot @ jitter(len(rot), 0.5, seed + 1, dim), truth=truth, num_nodes=14)


def under_rival(solution, number=0):
    moved = (solution.node_rival == number)[:, None, None]
    return torch.where(moved, solution.rival_turn[number] @ solution.rotations, solution.rotations)


def misses(data, rotations, edges):
    return degrees_apart(between(rotations, data.edge_index[:, edges]), data.edge_rot[edges])


def trusting(data, edge):
    return solve(data, trusted=torch.arange(data.num_edges) == edge)


def test_a_rival_names_its_nodes_its_turn_and_its_edges(dim):
    data = two_rooms(dim)
    solution = solve(data)
    assert solution.ambiguous and solution.node_rival.tolist() == [-1] * 9 + [0] * 5
    assert solution.node_doubtful.equal(solution.node_rival == 0)
    assert solution.edge_inlier[solution.rival_edges[0]].tolist() == [False, True]
    now, then = (misses(data, x, solution.rival_edges[0]) for x in (solution.rotations, under_rival(solution)))
    assert now[0] > 85 and now[1] < 3 and then[0] < 3 and then[1] > 85


def test_trusting_either_edge_settles_it(dim):
    data = two_rooms(dim)
    solution = solve(data)
    for edge, expected in zip(solution.rival_edges[0], (under_rival(solution), solution.rotations)):
        settled = trusting(data, edge)
        assert not settled.ambiguous and settled.node_rival is None
        assert degrees_apart(settled.rotations, expected).max() < 3


def test_one_more_measurement_settles_it():
    data = two_rooms()
    pair = data.edge_index[:, solve(data).rival_edges[0, :1]]
    data.edge_index, data.edge_rot = (
        torch.cat([data.edge_index, pair], 1),
        torch.cat([data.edge_rot, between(data.truth, pair)]),
    )
    settled = trusting(data, data.num_edges - 1)
    assert not settled.ambiguous and node_error(settled, data).max() < 2


@pytest.mark.parametrize("variant", ["gravity", "fixed", "mirrored", "hypotheses"])
def test_rivals_are_in_the_frame_and_on_the_edges_of_the_answer(variant):
    data, options = two_rooms(), {}
    given = changed(data)
    if variant == "gravity":
        given.node_gravity = -data.truth[:, 2]
    elif variant == "fixed":
        options["fixed"] = torch.tensor([3]), data.truth[3:4]
    elif variant == "mirrored":
        data.edge_index = given.edge_index = torch.stack([data.edge_index, data.edge_index.flip(0)], 2).flatten(1)
        data.edge_rot = given.edge_rot = torch.stack([data.edge_rot, data.edge_rot.mT], 1).flatten(0, 1)
    else:
        given.edge_rot = torch.stack([uniform(data.num_edges, 3, 5), data.edge_rot], 1)
    solution = solve(given, **options)
    assert misses(data, under_rival(solution), solution.rival_edges[0, :1]) < 3


def test_a_batch_numbers_the_rivals_of_all_its_graphs():
    clean = problem()
    clean = Data(edge_index=clean.edge_index, edge_rot=clean.edge_rot, truth=clean.truth, num_nodes=30)
    batch = Batch.from_data_list([two_rooms(), clean, two_rooms(seed=3)])
    solution = solve(batch)
    assert solve(clean).node_rival is None and len(solution.rival_turn) == 2
    for number in range(2):
        assert (solution.node_rival == number).sum() == 5
        assert misses(batch, under_rival(solution, number), solution.rival_edges[number, :1]) < 3


def test_rivals_are_stored(tmp_path):
    data = two_rooms()
    write_solution(tmp_path / "solution.npz", solution := solve(data), data)
    stored = read_solution(tmp_path / "solution.npz")
    close(stored.rival_turn, solution.rival_turn, 0)
    assert stored.node_rival.equal(solution.node_rival) and stored.rival_edges.equal(solution.rival_edges)


def test_the_command_names_the_option_that_settles_it(tmp_path, capsys):
    write_graph(path := str(tmp_path / "rooms.csv"), changed(two_rooms(), node_id=torch.arange(100, 114)))
    assert main(["solve", path, "--json"]) == 0
    out, err = capsys.readouterr()
    (rival,) = json.loads(out)["rivals"]
    assert rival["nodes"] == list(range(109, 114)) and rival["turn_deg"] == pytest.approx(90, abs=3)
    option = ["--trust-edge", *map(str, rival["edge_for"])]
    assert "nodes 109 to 113 could be turned by" in err and " ".join(option) in err
    assert main(["solve", path, "--json", *option]) == 0
    assert not json.loads(capsys.readouterr().out)["ambiguous"]
    assert main(["solve", path, "--trust-edge", "100", "113"]) == 1
    assert "no edge between 100 and 113" in capsys.readouterr().err
