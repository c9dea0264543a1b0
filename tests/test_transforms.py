import pytest
import torch
from helpers import changed, close, edge_error, problem, small_world
from torch_geometric.data import InMemoryDataset
from torch_geometric.loader import DataLoader
from torch_geometric.transforms import Compose

from torch_misync import MultiIrrepSync
from torch_misync.transforms import DenoiseRotations, MirrorEdges, SolveRotations

TRANSFORMS = [DenoiseRotations(4, iterations=2), SolveRotations()]


def graphs():
    return [problem(small_world(20 + seed, 10, seed), outliers=0.1, seed=seed) for seed in range(3)]


class Graphs(InMemoryDataset):
    processed_file_names = ("graphs.pt",)

    def __init__(self, root, **transforms):
        super().__init__(str(root), log=False, **transforms)
        self.load(self.processed_paths[0])

    def process(self):
        self.save([(self.pre_transform or (lambda x: x))(graph) for graph in graphs()], self.processed_paths[0])


@pytest.mark.parametrize("transform", [*TRANSFORMS, MirrorEdges()], ids=repr)
def test_the_input_is_left_alone(transform):
    data = problem(outliers=0.1)
    before = data.clone().to_dict()
    assert transform(data) is not data
    torch.testing.assert_close(data.to_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize("role", ["transform", "pre_transform"])
@pytest.mark.parametrize("transform", TRANSFORMS, ids=repr)
def test_in_a_data_set_with_workers(tmp_path, transform, role):
    dataset = Graphs(tmp_path, **{role: Compose([MirrorEdges(), transform])})
    (batch,) = DataLoader(dataset, batch_size=3, num_workers=1)
    assert edge_error(batch.edge_rot, batch).mean() < 3 < edge_error(batch.edge_rot_raw, batch).mean()


def test_the_repr_holds_every_setting():
    assert len({repr(DenoiseRotations(loss=loss)) for loss in (lambda x: x**2, lambda x: x**3, "huber")}) == 3
    assert repr(DenoiseRotations(loss=lambda x: x**2)) == repr(DenoiseRotations(loss=lambda x: x**2))
    assert repr(SolveRotations(lmax=3)) == "SolveRotations(loss='auto', lmax=3, noise_scale=None, backend='auto')"


def test_mirroring_inverts_poses_and_is_idempotent():
    data = problem()
    data = changed(data, edge_translation=data.edge_rot[:, 1] * 2, edge_attr=torch.arange(90.0)[:, None])
    mirrored = MirrorEdges()(data)
    assert torch.equal(mirrored.edge_index[:, 90:], data.edge_index.flip(0))
    assert torch.equal(mirrored.edge_attr[90:], data.edge_attr)
    close((data.edge_rot @ mirrored.edge_translation[90:, :, None])[..., 0], -data.edge_translation, 1e-12)
    torch.testing.assert_close(MirrorEdges()(mirrored).to_dict(), mirrored.to_dict())
    close(DenoiseRotations(2)(mirrored).edge_rot[:90], MultiIrrepSync(2)(data), 1e-8)
