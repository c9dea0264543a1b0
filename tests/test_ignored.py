"""What a user asks for acts, or gets a warning that names it."""

from pathlib import Path

import pytest
import torch
from helpers import changed, close, posed, problem
from torch_geometric.data import Batch

from torch_misync import MultiIrrepSync, functional, io, read_graph, solve
from torch_misync.datasets import PreprocessedDataset
from torch_misync.nn import DenseMultiIrrepSync
from torch_misync.transforms import DenoiseRotations, SolveRotations

DATA = posed(3)
EDGES, NONE = (DATA.edge_index, DATA.edge_rot), torch.zeros(DATA.num_edges).bool()
CALLS = {
    "effort": lambda: solve(DATA, loss="quadratic", effort="thorough"),
    "lmax": lambda: SolveRotations(effort="fast", lmax=4),
    "edge_translation": lambda: functional.solve(*EDGES, loss="quadratic", edge_translation=DATA.edge_translation),
    "edge_trusted": lambda: functional.solve(*EDGES, trusted=NONE, edge_trusted=NONE),
    "tolerance": lambda: DenseMultiIrrepSync(eigensolver="eigh", tolerance=1e-3),
    "iterations": lambda: DenoiseRotations(loss="quadratic", iterations=2),
    "scale": lambda: functional.consensus(*EDGES, loss="quadratic", scale=0.3),
    "node_prior": lambda: MultiIrrepSync(1)(changed(DATA, node_prior=DATA.truth)),
}


@pytest.mark.parametrize("name", CALLS)
def test_options(name):
    with pytest.warns(UserWarning, match=f"torch_misync: {name} is ignored, as") as caught:
        CALLS[name]()
    assert [x.filename for x in caught if name in str(x.message)] == [__file__]


def test_a_misspelt_keyword_is_refused():
    for call in (
        lambda: MultiIrrepSync()(DATA, node_tim=None),
        lambda: DenseMultiIrrepSync()(torch.eye(3).expand(1, 2, 2, 3, 3), node_tim=None),
        lambda: functional.solve(*EDGES, node_tim=None),
        lambda: functional.consensus(*EDGES, node_tim=None),
        lambda: DenoiseRotations(node_tim=None),
    ):
        with pytest.raises(TypeError, match="node_tim"):
            call()


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        ("denoise g.g2o -o c.g2o --method layer --lmax 1", "--priors truth.csv --effort fast --anisotropic"),
        ("denoise g.g2o -o c.g2o --method layer --lmax 1 --refine", "--effort thorough"),
        ("solve g.g2o --loss quadratic", "--effort fast --lmax 2 --force"),
        ("solve g.g2o --json", "--format g2o --drop-outliers"),
        ("info g.g2o", "--noise-deg 2"),
        ("generate --graph grid", "--degree 6"),
        ("plot -o p.png --kind loss", "--invert --refine --edge 0 --noise-deg 1"),
        ("plot g.g2o -o p.png --kind consensus --lmax 1", "--trust-odometry --noise-deg 1"),
    ],
)
def test_flags(misync, line, flags):
    told = misync(f"{line} {flags}").err
    assert all(told.count(f"warning: {flag} is ignored, as") == 1 for flag in flags.split() if flag[0] == "-")
    assert "ignored" not in misync(line).err


def test_the_command_hands_priors_and_trusted_edges_to_the_refined_layer(misync):
    line, data = "denoise g.g2o -o c.g2o --method layer --lmax 3 --refine", read_graph("g.g2o", priors="truth.csv")
    assert "ignored" not in misync(f"{line} --priors truth.csv --trust-odometry").err
    data.edge_trusted = data.edge_index.diff(dim=0)[0].abs() == 1
    close(read_graph("c.g2o").edge_rot, MultiIrrepSync(3, refine=True)(data), 1e-5)


def test_the_transform_keeps_positions_and_its_graphs_still_batch(misync):
    graphs = DATA, changed(DATA, edge_translation=0 * DATA.edge_translation)
    batch = Batch.from_data_list([SolveRotations()(data) for data in graphs])
    assert torch.equal(batch.positions[:30], solve(DATA).positions) and batch.positions[30:].isnan().all()
    with pytest.warns(UserWarning, match=r"data\.positions is kept"):
        assert SolveRotations()(changed(DATA, positions=DATA.position)).positions is DATA.position
    Path("raw").mkdir()
    for name, data in (("a", DATA), ("b", problem())):
        io.write_graph(f"raw/{name}.npz", data)
    misync("preprocess raw done --workers 1")
    torch.testing.assert_close(
        Batch.from_data_list(PreprocessedDataset("done")).positions, batch.positions, equal_nan=True
    )
