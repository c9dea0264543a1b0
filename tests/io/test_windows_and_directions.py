"""Windows and directions in files, and through the command."""

import json

import numpy as np
import pycolmap
import pytest
import torch
from helpers import ROOT, changed, close, offsets, posed, windowed
from scipy.spatial.transform import Rotation
from torch_geometric.data import Batch

from torch_misync import InputError, from_windows, read_graph, solve
from torch_misync.io import read_solution, write_graph, write_solution
from torch_misync.io.dataset import PreprocessedDataset


def save(name, poses, views):
    window = np.arange(len(views)).repeat(views.shape[1])
    np.savez(name, window=window, view=views.flatten().numpy(), pose=poses.flatten(0, 1).numpy())


def tum_positions(name):
    return torch.from_numpy(np.loadtxt(name)[:, 1:4])


def shape_of(positions):
    distances = torch.pdist(positions)
    return distances / distances.mean()


def test_the_command_merges_an_archive_into_every_format(misync):
    poses, views, _ = windowed(noise=0.5)
    save("w.npz", poses[..., :3, :], views)
    wanted = solve(from_windows(poses, views))
    figures = json.loads(misync("solve w.npz -o out.tum --json").out)
    assert (figures["windows"], figures["rejected_windows"], figures["located_nodes"]) == (len(poses), [], 24)
    close(tum_positions("out.tum"), wanted.positions, 1e-6)
    for output in ("out.kitti", "out.npz", "out.g2o", "out.json", "model --format colmap"):
        misync(f"solve w.npz -o {output}")
    close(torch.from_numpy(np.loadtxt("out.kitti")).view(-1, 3, 4), wanted.poses[:, :3], 1e-6)
    close(read_solution("out.npz").window_transform, wanted.window_transform, 1e-9)
    images = sorted(pycolmap.Reconstruction("model").images.items())
    close(torch.tensor(np.array([image.projection_center() for _, image in images])), wanted.positions, 1e-6)
    assert misync("solve w.npz").out.splitlines()[0].endswith("doubtful")
    assert misync("solve w.npz --positions").out.splitlines()[0].endswith("doubtful,x,y,z")
    assert json.loads(misync("info w.npz --json").out)["poses"] == views.numel()
    misync("plot w.npz -o out.png")
    assert "misync solve" in misync("denoise w.npz -o clean.npz", 1).err
    assert "does not cover windows" in misync("solve w.npz --uncertainty", 1).err


def test_inverted_windows_are_named_and_can_be_read(misync):
    poses, views, truth = windowed()
    save("w.npz", torch.linalg.inv(poses), views)
    with pytest.warns(UserWarning, match="--invert"):
        solve(read_graph("w.npz"))
    misync("solve w.npz --invert -o out.tum")
    close(shape_of(tum_positions("out.tum")), shape_of(truth[:, :3, 3]), 1e-4)


@pytest.mark.parametrize("ending", ["json", "tum"])
def test_pose_files_are_windows_matched_by_name_or_time(misync, tmp_path, ending):
    poses, views, truth = windowed()
    for k, (window, seen) in enumerate(zip(poses, views.tolist())):
        if ending == "json":
            in_opengl = (window * torch.tensor([1, -1, -1, 1])).tolist()
            frames = [{"file_path": f"{n:02}.jpg", "transform_matrix": x} for n, x in zip(seen, in_opengl)]
            (tmp_path / f"{k}.json").write_text(json.dumps({"frames": frames[::-1]}))
        else:
            turns = Rotation.from_matrix(window[:, :3, :3].numpy()).as_quat()
            np.savetxt(f"{k}.tum", np.column_stack([np.array(seen) + 0.5, window[:, :3, 3].numpy(), turns]))
    misync(f"solve {' '.join(f'{k}.{ending}' for k in range(len(poses)))} -o out.tum")
    close(shape_of(tum_positions("out.tum")), shape_of(truth[:, :3, 3]), 1e-4)


def test_pose_files_that_cannot_be_matched_are_refused(misync):
    for k, window in enumerate(windowed()[0][:2]):
        np.savetxt(f"{k}.kitti", window[:, :3].flatten(1).numpy())
    assert "0.kitti: has no names, ids or times" in misync("solve 0.kitti 1.kitti", 1).err


def test_windows_survive_an_archive_and_the_stored_one_opens(tmp_path):
    poses, views, truth = windowed()
    data = from_windows(poses, views, weight=torch.arange(1.0, len(poses) + 1))
    write_graph(tmp_path / "w.npz", data)
    for path in (tmp_path / "w.npz", ROOT / "tests/stored/v2/windows.npz"):
        again = read_graph(path)
        for name in ("pose_matrix", "pose_index", "pose_window", "pose_weight"):
            close(again[name], data[name], 1e-12)
    close(read_solution(ROOT / "tests/stored/v2/solution.npz").poses, solve(data).poses, 1e-4)
    write_solution(tmp_path / "w.tum", solve(data), data)
    close(shape_of(tum_positions(tmp_path / "w.tum")), shape_of(truth[:, :3, 3]), 1e-4)
    with pytest.raises(InputError, match="cannot hold windows"):
        write_graph(tmp_path / "w.g2o", data)


def test_a_data_set_with_and_without_windows_batches(misync, tmp_path):
    (tmp_path / "graphs").mkdir()
    write_graph("graphs/edges.npz", posed(3))
    write_graph("graphs/windows.npz", data := from_windows(*windowed(noise=1)[:2]))
    misync("preprocess graphs processed")
    batch = Batch.from_data_list(list(PreprocessedDataset("processed")))
    close(batch.positions[30:], solve(data).positions, 1e-4)
    close(solve(batch).positions[30:], batch.positions[30:], 1e-2)


def test_directions_are_read_on_request_and_kept(misync):
    data = posed(3, noise=0)
    unit = torch.nn.functional.normalize(offsets(data.truth, data.position, data.edge_index))
    np.savetxt(
        "EGs.txt", torch.cat([data.edge_index.T, data.edge_rot.flatten(1), unit], 1), ["%d"] * 2 + ["%.12f"] * 12
    )
    assert "edge_direction" not in read_graph("EGs.txt")
    graph = read_graph("EGs.txt", directions=True)
    graph.node_name = [f"{k:02}.jpg" for k in range(30)]
    write_graph("g.npz", graph)
    write_graph("glomap.txt", graph, format="glomap")
    write_graph("unit.csv", changed(data, edge_translation=unit))
    for given in ("unit.csv --positions", "EGs.txt --positions", "glomap.txt --positions", "g.npz"):
        misync(f"solve {given} -o out.tum")
        close(shape_of(tum_positions("out.tum")), shape_of(data.position), 5e-3)
    misync("solve EGs.txt -o out.tum")
    assert not tum_positions("out.tum").any()


def test_the_directions_of_a_colmap_database_give_its_cameras(misync):
    pycolmap.set_random_seed(0)
    with pycolmap.Database.open("d.db") as database:
        scene = pycolmap.synthesize_dataset(pycolmap.SyntheticDatasetOptions(), database)
    misync("solve d.db --positions -o out.tum")
    centres = np.array([image.projection_center() for _, image in sorted(scene.images.items())])
    close(shape_of(tum_positions("out.tum")), shape_of(torch.from_numpy(centres)), 5e-3)
