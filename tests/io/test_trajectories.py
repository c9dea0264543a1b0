"""Poses for the next tool, read back by that tool, and as references."""

import json
from pathlib import Path

import numpy as np
import pycolmap
import pytest
import torch
from evo.core import metrics
from evo.tools import file_interface
from helpers import changed, close, posed, rng

from torch_misync import InputError, read_graph, solve
from torch_misync.io import read_rotations, write_graph, write_solution


def true_poses(data):
    dim, poses = data.truth.shape[1], np.tile(np.eye(4), (30, 1, 1))
    poses[:, :dim, :dim], poses[:, :dim, 3] = data.truth, data.position
    return np.linalg.inv(poses[0]) @ poses


def open3d():
    return pytest.importorskip("open3d", exc_type=ImportError)


def from_colmap(path):
    images = pycolmap.Reconstruction(path).images
    return [np.vstack([images[k].cam_from_world().inverse().matrix(), [0, 0, 0, 1]]) for k in sorted(images)]


READERS = {
    "tum": lambda path: file_interface.read_tum_trajectory_file(path).poses_se3,
    "kitti": lambda path: file_interface.read_kitti_poses_file(path).poses_se3,
    "log": lambda path: [
        np.linalg.inv(x.extrinsic) for x in open3d().io.read_pinhole_camera_trajectory(path).parameters
    ],
    "json": lambda path: [node.pose.copy() for node in open3d().io.read_pose_graph(path).nodes],
    "colmap": from_colmap,
}


@pytest.mark.parametrize("kind", READERS)
def test_the_next_tool_reads_the_true_poses(tmp_path, dim, kind):
    data = changed(posed(dim, noise=0), node_id=5 + 2 * torch.arange(30))
    write_solution(tmp_path / f"a.{kind}", solve(data), data, format=kind)
    np.testing.assert_allclose(READERS[kind](str(tmp_path / f"a.{kind}")), true_poses(data), atol=1e-5)


@pytest.mark.parametrize("kind", READERS)
def test_each_serves_as_a_reference(misync, dim, kind):
    write_graph("in.g2o", changed(posed(dim, noise=0), node_id=5 + 2 * torch.arange(30)))
    misync(f"solve in.g2o -o reference --format {kind}")
    misync("solve in.g2o -o s.npz")
    figures = json.loads(misync("evaluate s.npz reference --json").out)
    assert figures["nodes"] == 30 and figures["max_deg"] < 1e-5 and figures["position_rmse"] < 1e-5


@pytest.mark.parametrize("scaled", [False, True])
def test_position_errors_are_evos(misync, scaled):
    data = changed(posed(3, noise=0), node_time=1.3e9 + 0.1 * torch.arange(30, dtype=torch.float64))
    write_solution("truth.tum", solve(data), data)
    data.edge_translation = 1.1 * data.edge_translation + 0.1 * torch.randn(120, 3, generator=rng())
    write_solution("found.tum", solve(data), changed(data, node_time=data.node_time + 0.003))
    truth, found = (file_interface.read_tum_trajectory_file(name) for name in ("truth.tum", "found.tum"))
    found.align(truth, correct_scale=scaled)
    (error := metrics.APE()).process_data((truth, found))
    figures = json.loads(misync("evaluate found.tum truth.tum --json").out)
    assert figures["matched_by"] == "time"
    assert figures["position_rmse" + "_scaled" * scaled] == pytest.approx(
        error.get_statistic(metrics.StatisticsType.rmse)
    )


def test_bundlers_cameras_in_either_convention(misync):
    pycolmap.set_random_seed(0)
    scene = pycolmap.synthesize_dataset(pycolmap.SyntheticDatasetOptions())
    Path("model").mkdir()
    scene.write_text("model")
    images = [scene.images[k] for k in sorted(scene.images, reverse=True)]
    poses = [np.diag([1, -1, -1]) @ image.cam_from_world().matrix() for image in images]
    rows = [" ".join(map(str, row)) for pose in poses for row in ([900, 0, 0], *pose[:, :3], pose[:, 3])]
    Path("bundle.out").write_text("\n".join(["# Bundle file v0.3", "11 0", *rows, *["0 0 0"] * 5]))
    Path("list.txt").write_text("".join(f"images/{name} 0 900\n" for name in [*(x.name for x in images), "lost.jpg"]))
    close(read_rotations("bundle.out")[1], torch.tensor(np.array(poses))[..., :3].mT, 1e-12)
    out, err = misync("evaluate model bundle.out --json")
    assert json.loads(out)["max_deg"] < 1e-5 and json.loads(out)["position_rmse"] < 1e-6 and "turned" in err


def pose_graph(data):
    """As Open3D writes it."""
    poses, versions = true_poses(data), {"version_major": 1, "version_minor": 0}
    edges = [
        {"class_name": "PoseGraphEdge", "source_node_id": s, "target_node_id": t, "uncertain": abs(s - t) != 1}
        | {"transformation": (np.linalg.inv(poses[t]) @ poses[s]).T.ravel().tolist(), "confidence": 1.0}
        | {"information": np.diag([50.0, 60, 70, 1, 2, 3]).ravel().tolist(), **versions}
        for s, t in data.edge_index.T.tolist()
    ]
    nodes = [{"class_name": "PoseGraphNode", "pose": np.eye(4).ravel().tolist(), **versions}] * 30
    return {"class_name": "PoseGraph", "edges": edges, "nodes": nodes, **versions}


def test_open3ds_pose_graph_both_ways(read, misync):
    graph = pose_graph(truth := posed(3))
    data = read(json.dumps(graph), anisotropic=True)
    close(solve(data).positions, torch.tensor(true_poses(truth))[:, :3, 3], 1e-5)
    assert data.edge_trusted.tolist() == [not edge["uncertain"] for edge in graph["edges"]]
    assert data.edge_information[0].diagonal().tolist() == [50, 60, 70]
    assert json.loads(misync("solve graph --format json").out)["edges"] == graph["edges"]
    misync("denoise graph -o clean.json")
    close(read_graph("clean.json").edge_rot, data.edge_rot, 1e-6)


def test_open3d_finds_our_output_at_its_optimum(misync):
    registration = open3d().pipelines.registration
    write_graph("in.g2o", data := posed(3, noise=0))
    misync("solve in.g2o -o out.json")
    graph = open3d().io.read_pose_graph("out.json")
    options = (
        registration.GlobalOptimizationConvergenceCriteria(),
        registration.GlobalOptimizationOption(reference_node=0),
    )
    registration.global_optimization(graph, registration.GlobalOptimizationLevenbergMarquardt(), *options)
    assert len(graph.edges) == 120
    np.testing.assert_allclose([node.pose for node in graph.nodes], true_poses(data), atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-50], "not valid JSON"),
        (lambda text: '{"class_name": "Mesh"}', "no Open3D PoseGraph"),
        (lambda text: text.replace('"source_node_id": 0', '"source_node_id": "a"'), 'edge 0: "source_node_id"'),
        (lambda text: text.replace('"transformation": [', '"transformation": [1, '), 'edge 0: "transformation"'),
    ],
)
def test_broken_json_names_the_cause(read, change, message):
    with pytest.raises(InputError, match=message):
        read(change(json.dumps(pose_graph(posed(3)))))


@pytest.mark.parametrize(("start", "step"), [(100.25, 0.1), (1403636579763555584, 50_000_000)], ids=["s", "ns"])
def test_priors_and_references_are_matched_by_time(misync, start, step):
    write_graph("in.g2o", posed(3, noise=0))
    Path("times.csv").write_text("id,time\n" + "".join(f"{k},{start + k * step}\n" for k in range(1, 30)))
    assert "1 nodes have no time" in misync("solve in.g2o --priors times.csv -o all.tum").err
    rows = Path("all.tum").read_text().splitlines()
    Path("late.tum").write_text("\n".join([*rows[9:], *(f"9{row}" for row in rows[:10])]))
    figures = json.loads(misync("solve in.g2o --priors times.csv --priors late.tum --json").out)
    assert figures["accepted_priors"] == json.loads(misync("evaluate all.tum late.tum --json").out)["nodes"] == 20
