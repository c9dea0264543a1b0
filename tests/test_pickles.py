"""Objects that each release pickled. Their classes must stay where those releases had them."""

import pickle

import pytest
import torch
from helpers import ROOT, close
from torch_geometric.data import Data

from torch_misync import solve


@pytest.mark.parametrize("release", ["2dd5ab9", "d7a2dc2", "92e1918"])
def test_pickled_objects_still_work(release):
    stored = pickle.loads((ROOT / "tests" / "stored" / "v1" / f"objects_{release}.pkl").read_bytes())
    data = Data(edge_index=stored["edge_index"], edge_rot=stored["edge_rot"], num_nodes=6)
    close(stored["layer"](data), stored["denoised"], 1e-6)
    assert repr(stored["layer"]).startswith("MultiIrrepSync(lmax=2")
    solution = stored["solution"].to(torch.float32).detach()
    assert solution.positions is None and solution.message == ["converged"]
    close(solve(data, initial=solution).rotations.float(), solution.rotations, 0.02)
    assert [transform(data).num_edges for transform in stored["transforms"]] == [15, 15, 30]
    metrics, uncertainty, certificate = stored["analysis"]
    assert metrics.mean_deg < 5 and uncertainty.radius().isfinite().all() and certificate.certified
    if "dense" in stored:
        assert stored["dense"](torch.eye(3).expand(1, 4, 4, 3, 3)).shape == (1, 4, 4, 3, 3)
        assert stored["network"](data).max() > 0.9


def test_a_pickled_static_layer_still_works():
    stored = pickle.loads((ROOT / "tests" / "stored" / "v1" / "static_layer.pkl").read_bytes())
    assert stored["layer"].static
    close(stored["layer"](stored["rot"]), stored["denoised"], 1e-2)
