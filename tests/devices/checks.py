"""Each entry point on a second device, beside the CPU. Run it as `python tests/devices/checks.py DEVICE`."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import networkx as nx
import torch
from helpers import changed, close, corridors, jitter, offsets, problem, scan, small_world, uniform, windowed

from torch_misync import MultiIrrepSync, analysis, from_windows, solve
from torch_misync.nn import DenseMultiIrrepSync


def agree(run, data, device):
    """The result of `run`, and its gradient in `edge_rot`."""
    found = []
    for place in ("cpu", device):
        moved = data.clone().to(place)
        result = run(moved.requires_grad_("edge_rot"))
        assert result.device.type == torch.device(place).type
        found.append((result.detach().cpu(), torch.autograd.grad(result.sin().sum(), moved.edge_rot)[0].cpu()))
    close(found[0], found[1], 1e-4)


def check_the_layers(device):
    for dim in (2, 3):
        data = problem(small_world(16, 6), dim, outliers=0.2)
        for options in ({}, {"eigensolver": "iterative"}, {"refine": True}):
            layer = MultiIrrepSync(2, backend="torch", **options)
            agree(layer, data, device)
            agree(lambda x, layer=layer: layer.consensus(x).log_prob(x.edge_rot), data, device)


def check_the_static_layer(device):
    data = changed(problem(nx.complete_graph(5)), edge_rot=uniform(50).view(2, 5, 5, 3, 3))
    for refine in (False, True):
        layer = DenseMultiIrrepSync(2, static=True, refine=refine)
        agree(lambda x, layer=layer: layer(x.edge_rot), data, device)
        moved = layer.to(device)(data.edge_rot.float().to(device))
        assert moved.isfinite().all()
        layer.cpu()


def check_whole_poses(device):
    data = problem(nx.complete_graph(6))
    data.edge_direction = offsets(data.truth, uniform(6)[:, 0], data.edge_index) + 0.01 * data.edge_rot[:, 0]
    agree(lambda x: solve(x, backend="torch").poses, data, device)
    poses, views, _ = windowed(noise=1)
    found = [solve(from_windows(poses.to(x), views.to(x)), backend="torch").poses.cpu() for x in ("cpu", device)]
    close(*found, 1e-4)
    dense = changed(data, edge_rot=data.truth[None, :, None].mT @ data.truth @ jitter(36, 1, 0).view(6, 6, 3, 3))
    layer = DenseMultiIrrepSync(2, static=True, refine=True)
    agree(lambda x: layer.consensus(x.edge_rot, edge_translation=x.edge_rot[..., 0]).poses, dense, device)


def check_the_solver(device):
    data = problem(small_world(20, 8), outliers=0.2)
    information = torch.diag(torch.tensor([1, 2, 5]).double()).repeat(data.num_edges, 1, 1)
    known = changed(data, node_gravity=-data.truth[:, 2], edge_information=information)
    for graph in (known, corridors(2), scan(0)):
        agree(lambda x: solve(x, backend="torch").rotations, graph, device)


def check_the_analysis_across_devices(device):
    data = problem(small_world(20, 8), outliers=0.2)
    solution, moved = solve(data), data.clone().to(device)
    expected = analysis.uncertainty(data, solution).sigma, analysis.node_errors(solution.rotations, data.truth)
    for graph, answer in ((moved, solution), (data, solution.to(device))):
        sigma, errors = analysis.uncertainty(graph, answer).sigma, analysis.node_errors(answer.rotations, graph.truth)
        close((sigma.cpu(), errors.cpu()), expected, 1e-6)
        assert analysis.certify(graph, answer).certified and analysis.spectral_error_bound(graph, answer) <= 1
        assert analysis.suggest_edges(graph, 2, answer).shape == (2, 2)
        assert analysis.evaluate(answer.rotations, graph.truth, solution.component).mean_deg < 3


def check_the_calls_that_cuda_may_refuse(device, calls):
    data = problem(nx.complete_graph(100), noise=1)
    data.edge_information, data.edge_weight = torch.eye(3).double().repeat(4950, 1, 1), torch.linspace(1, 2, 4950)
    solve(data.to(device))
    assert max(shapes[0][0] for name, shapes in calls if "eig" in name and shapes[0][1:] == (3, 3)) == 4096
    assert not [name for name, _ in calls if name == "kthvalue"]


if __name__ == "__main__":
    if sys.argv[1] == "twin":
        import simulated

        check_the_calls_that_cuda_may_refuse(simulated.TWIN, simulated.calls)
    layers = check_the_layers, check_the_static_layer, check_whole_poses
    for check in (*layers, check_the_solver, check_the_analysis_across_devices):
        check(torch.device(sys.argv[1], 0))
