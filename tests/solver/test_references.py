"""Against GTSAM, and on public graphs where those are at hand."""

import pytest
from helpers import chordal_cost, node_error, problem, public_data, small_world

from benchmarks.peers import shonan
from torch_misync import read_graph, solve


@pytest.mark.parametrize("name", [None, "smallGrid3D", "sphere2500"])
def test_least_squares_reaches_shonans_cost(name):
    data = read_graph(public_data(f"files/{name}.g2o")) if name else problem(small_world(40, 4), noise=12)
    ours, theirs = chordal_cost(solve(data, loss="quadratic").rotations, data), chordal_cost(shonan(data), data)
    assert ours == pytest.approx(theirs, rel=1e-4)


@pytest.mark.parametrize(("name", "bar"), [("ellis_island", 2.0), ("bicocca", 3.3), ("scan_hotel_uc", 5.0)])
def test_public_graphs(name, bar):
    data = read_graph(public_data(f"graphs/{name}.npz"))
    assert node_error(solve(data), data).nanmean() < bar
