"""Translations as evidence."""

import pytest
import torch
from helpers import changed, close, corridors, offsets, posed, problem, rng, small_world
from torch_geometric.data import Batch

from torch_misync import solve, viz


def true_positions(data):
    return (data.position - data.position[0]) @ data.truth[0]


def test_positions_are_exact_without_noise(dim, backend):
    data = posed(dim, noise=0, outliers=0.1)
    data.edge_translation[data.edge_outlier] += 50
    close(solve(data, backend=backend).positions, true_positions(data), 1e-5)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_false_loops_with_the_right_heading_are_rejected_in_any_unit(dim, unit):
    data = corridors(dim)
    solution = solve(changed(data, edge_translation=unit * data.edge_translation))
    assert (~solution.edge_inlier).nonzero()[:, 0].tolist() == [139, 140, 141, 142]
    assert torch.equal(solution.edge_misplaced, ~solution.edge_inlier) and not solution.ambiguous
    assert solution.edge_translation_residual[-4:].min() > 10 * unit
    close(solution.positions / unit, true_positions(data), 0.6)


@pytest.mark.parametrize("step", [10, 30, 100])
def test_a_wrong_step_of_odometry_looks_like_false_loops_and_is_flagged(dim, step):
    data = corridors(dim)
    data.edge_translation[step] += 9
    solution = solve(data)
    assert solution.ambiguous and solution.node_doubtful.any()


@pytest.mark.parametrize("kind", ["zeros", "directions", "unknown", "noise"])
def test_translations_that_are_not_metric_change_nothing(dim, kind):
    data = posed(dim, outliers=0.1)
    given = data.edge_translation
    translation = {
        "zeros": 0 * given,
        "directions": given / given.norm(dim=1, keepdim=True),
        "unknown": given * torch.nan,
        "noise": torch.randn(given.shape, generator=rng(3), dtype=torch.float64),
    }[kind]
    solution = solve(changed(data, edge_translation=translation))
    assert solution.positions is None
    assert torch.equal(solution.edge_inlier, solve(changed(data, edge_translation=None)).edge_inlier)


def test_a_node_without_translations_has_no_position():
    data = posed(3, noise=0)
    data.edge_translation[(data.edge_index == 7).any(0)] = torch.nan
    assert solve(data).positions.isnan().any(1).nonzero().tolist() == [[7]]


def test_a_batch_is_its_graphs_alone(dim):
    graphs = [corridors(dim), changed(posed(dim), node_time=torch.arange(30)), corridors(dim, 1)]
    graphs[1].edge_translation *= 0
    together, alone = solve(Batch.from_data_list(graphs), tolerance=1e-10), [solve(g, tolerance=1e-10) for g in graphs]
    assert torch.equal(together.edge_inlier, torch.cat([x.edge_inlier for x in alone]))
    close(together.positions[-120:], alone[2].positions, 1e-2)
    assert together.positions[120:150].isnan().all()


def test_the_gradient_of_positions(dim):
    data = problem(small_world(6, 4), dim, 0.5)
    places = 5 * torch.randn(6, dim, generator=rng(), dtype=torch.float64)
    noise = 0.02 * torch.randn(12, dim, generator=rng(1), dtype=torch.float64)
    inputs = data.edge_rot, offsets(data.truth, places, data.edge_index) + noise

    def positions(rot, translation):
        return solve(changed(data, edge_rot=rot, edge_translation=translation), tolerance=1e-13).positions

    assert torch.autograd.gradcheck(positions, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_the_picture_says_why_an_edge_was_rejected():
    data = corridors(2)
    labels = [text.get_text() for text in viz.plot_graph(data, solve(data)).legends[0].texts]
    assert labels[1] == "0 rejected for their rotation" and labels[2].startswith("4 rejected for their translation")
