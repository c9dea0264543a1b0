import json
from pathlib import Path

import pytest
import torch
from helpers import ROOT, changed, close, edge_error, problem, rng, scan
from torch_geometric.data import Batch

from torch_misync import InputError, MultiIrrepSync, read_graph
from torch_misync.io import write_graph
from torch_misync.io.dataset import PreprocessedDataset
from torch_misync.learned.network import EdgeTrustNet
from torch_misync.transforms import MirrorEdges


@pytest.fixture
def network():
    """With random heads, so that every feature counts."""
    torch.manual_seed(0)
    network = EdgeTrustNet(8, 1, attr_channels=1).double()
    for stage in (network.before, network.after):
        torch.nn.init.normal_(stage.head.weight, std=0.3)
    return network


def full_scan(seed, dim=3):
    data = scan(seed, dim)
    translation, attr = torch.rand(780, dim + 1, generator=rng(seed), dtype=torch.float64).split([dim, 1], 1)
    return changed(data, edge_translation=translation, edge_attr=attr)


def test_untrained_it_already_rescues_the_layer():
    data = scan(0)
    weighted = changed(data, edge_weight=EdgeTrustNet()(data).detach())
    assert edge_error(MultiIrrepSync()(weighted), data).max() < 5 < edge_error(MultiIrrepSync()(data), data).mean()


def test_directions_numbers_and_batches_do_not_matter(network, dim):
    data, place = full_scan(0, dim), torch.randperm(40, generator=rng())
    weight = network(data)
    renumbered = changed(data, edge_index=place[data.edge_index], node_time=data.node_time[place.argsort()])
    close(network(renumbered).log(), weight.log(), 0.05)
    close(network(MirrorEdges()(data)).log(), weight.log().repeat(2), 0.05)
    reverse = MirrorEdges()(data).edge_subgraph(torch.arange(780, 1560))
    close(network(reverse).log(), weight.log(), 0.05)
    close(network(Batch.from_data_list([full_scan(1, dim), data]))[780:].log(), weight.log(), 0.05)


@pytest.mark.parametrize("name", ["node_time", "edge_translation", "edge_attr"])
def test_each_input_counts_and_may_be_missing_or_unknown(network, name):
    data = full_scan(0)
    missing = network(changed(data, **{name: None}))
    assert not torch.allclose(missing, network(data))
    close(network(changed(data, **{name: data[name] * torch.nan})).log(), missing.log(), 1e-6)


def test_it_trains_through_the_layer(network):
    data = full_scan(0)
    edge_error(MultiIrrepSync(2)(data.edge_index, data.edge_rot, network(data)), data).mean().backward()
    assert all(
        x.grad.isfinite().all() and x.grad.any() for name, x in network.named_parameters() if "head.bias" not in name
    )


def test_removed_edges_and_graphs_without_triangles(network):
    path = problem(torch.tensor([[0, 1, 2, 2], [1, 2, 2, 3]]))
    assert (network(changed(path, edge_weight=torch.tensor([1.0, 0, 1, 1]))) > 0).tolist() == [True, False, False, True]
    assert not network(changed(path, edge_weight=torch.zeros(4))).any()


def test_the_commands_take_a_model(network, misync):
    Path("in").mkdir()
    write_graph("in/a.npz", data := full_scan(0))
    write_graph("in/b.g2o", problem())
    network.save("model.pt")
    assert "edge_attr" not in read_graph("in/a.npz")
    assert json.loads(misync("solve in/a.npz --model model.pt --json").out)["converged"]
    misync("preprocess in out --model model.pt --workers 1")
    close(Batch.from_data_list(list(PreprocessedDataset("out")))[0].edge_weight, network(data).detach(), 1e-6)
    assert json.loads(misync("preprocess in out --workers 1 --json").out)["processed"] == 2


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (EdgeTrustNet, "no file of plain tensors"),
        (lambda: {"weight": torch.ones(1)}, "no edge-trust network"),
        (lambda: EdgeTrustNet().to_stored() | {"format_version": 2}, "upgrade"),
        (lambda: EdgeTrustNet().to_stored() | {"config": {"width": 10**9}}, "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, stored, message):
    torch.save(stored(), tmp_path / "model.pt")
    with pytest.raises(InputError, match=message):
        EdgeTrustNet.load(tmp_path / "model.pt")


def test_a_network_of_format_version_1_still_gives_its_weights():
    stored = torch.load(ROOT / "tests" / "stored" / "v1" / "edge_trust.pt", weights_only=True)
    network = EdgeTrustNet.load(ROOT / "tests" / "stored" / "v1" / "edge_trust.pt")
    close(network(read_graph(ROOT / "tests" / "stored" / "v1" / "graph.npz")).log(), stored["expected"].log(), 0.02)
