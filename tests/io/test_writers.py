import os

import gtsam
import numpy as np
import pytest
import torch
from helpers import ROOT, changed, close, posed, problem

from torch_misync import read_graph, solve
from torch_misync.cli import main
from torch_misync.io import read_rotations, read_solution, write_graph, write_solution

NAMES = ["a.csv", "a.tsv", "a.npz", "a.g2o", "a.csv.gz"]


@pytest.mark.parametrize("name", NAMES)
def test_graphs_round_trip(tmp_path, dim, name):
    data = changed(posed(dim, noise=torch.linspace(1, 2, 120)), node_id=torch.arange(30) * 3 + 1)
    write_graph(tmp_path / name, data)
    back = read_graph(tmp_path / name)
    for key in ("edge_index", "edge_rot", "edge_kappa", "edge_translation", "node_id"):
        torch.testing.assert_close(back[key], data[key])


@pytest.mark.parametrize("name", NAMES)
def test_solutions_round_trip_by_id(tmp_path, dim, name):
    data = changed(problem(dim=dim), node_id=torch.tensor([2**64 - 1 - k for k in range(30)], dtype=torch.uint64))
    solution = solve(data)
    write_solution(tmp_path / name, solution, data)
    ids, rotations = read_rotations(tmp_path / name)
    close(rotations[[ids.tolist().index(k) for k in data.node_id.tolist()]], solution.rotations, 1e-12)
    if name.endswith("npz"):
        torch.testing.assert_close(vars(read_solution(tmp_path / name)), vars(solution))
        assert np.array_equal(np.load(tmp_path / name)["edge_index"], data.edge_index)


def test_files_of_format_version_1_still_open():
    folder = ROOT / "tests" / "stored" / "v1"
    data, stored = read_graph(folder / "graph.npz"), read_solution(folder / "solution.npz")
    close(stored.rotations, data.truth[0].T @ data.truth, 0.1)
    assert torch.equal(stored.edge_inlier, ~torch.from_numpy(np.load(folder / "graph.npz")["edge_outlier"]))
    close(read_rotations(folder / "solution.csv")[1], stored.rotations, 1e-12)


def test_version_1_with_every_optional_array_still_opens():
    folder = ROOT / "tests" / "stored" / "v1"
    data, stored = (
        read_graph(folder / "graph_in_full.npz", anisotropic=True),
        read_solution(folder / "solution_in_full.npz"),
    )
    assert data.node_name[1] == "1.jpg" and {"node_gravity", "node_prior", "node_mount", "edge_information"} < set(
        data.keys()
    )
    close(stored.rotations, data.truth, 0.05)
    assert stored.positions.isfinite().all() and stored.prior_precision.any() and stored.gravity_precision.any()


def test_positions_are_exact_without_noise_and_ignore_rejected_edges(tmp_path, dim):
    data = posed(dim, noise=0, outliers=0.1)
    data.edge_translation[data.edge_outlier] += 50
    write_solution(tmp_path / "a.g2o", solve(data), data)
    values = gtsam.readG2o(str(tmp_path / "a.g2o"), dim == 3)[1]
    found = torch.tensor(
        np.array([(values.atPose3 if dim == 3 else values.atPose2)(k).translation() for k in range(30)])
    )
    close(found, (data.position - data.position[0]) @ data.truth[0], 1e-4)


def test_gtsam_converges_from_the_output(tmp_path, dim):
    data = posed(dim, noise=torch.full((120,), 2.0), outliers=0.2)
    write_graph(tmp_path / "in.g2o", data)
    assert main(["solve", str(tmp_path / "in.g2o"), "-o", str(tmp_path / "out.g2o"), "--drop-outliers"]) == 0
    factors, start = gtsam.readG2o(str(tmp_path / "out.g2o"), dim == 3)
    pose = gtsam.Pose3 if dim == 3 else gtsam.Pose2
    truth = gtsam.Values()
    for k, (rot, position) in enumerate(zip(data.truth.numpy(), data.position.numpy())):
        truth.insert(k, pose(gtsam.Rot3(rot) if dim == 3 else gtsam.Rot2(np.arctan2(rot[1, 0], rot[0, 0])), position))
    ours, best = (gtsam.LevenbergMarquardtOptimizer(factors, values) for values in (start, truth))
    assert factors.error(ours.optimize()) == pytest.approx(factors.error(best.optimize()), rel=1e-3)
    assert ours.iterations() <= 6


def test_unknown_records_pass_through_and_fix_keeps_its_pose(tmp_path):
    lines = ["# mine", "VERTEX_SE2 1 0 0 0", "VERTEX_SE2 2 4 5 1.5", "VERTEX_XY 9 1 1", "FIX 2", "EDGE_SE2 1 2 1 0 1.5"]
    (tmp_path / "in.g2o").write_text("\n".join(lines))
    assert main(["solve", str(tmp_path / "in.g2o"), "-o", str(tmp_path / "out.g2o")]) == 0
    out = (tmp_path / "out.g2o").read_text().splitlines()
    assert out[2:5] == ["# mine", "VERTEX_XY 9 1 1", "FIX 2"]
    assert [float(x) for line in out[:2] for x in line.split()[1:]] == pytest.approx([1, 3, 5, 0, 2, 4, 5, 1.5])


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"No space.*a\.csv"):
        write_graph(tmp_path / "a.csv", problem())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_removed_edges_stay_removed_in_g2o(tmp_path):
    data = problem(outliers=0.2)
    write_graph(tmp_path / "a.g2o", changed(data, edge_weight=(~data.edge_outlier).double()))
    with pytest.warns(UserWarning, match="position alone"):
        assert torch.equal(read_graph(tmp_path / "a.g2o").edge_kappa == 0, data.edge_outlier)


def test_an_edge_on_position_alone_is_kept_and_used(tmp_path, capsys):
    edges = ["0 1 1 0 0 1 0 0 1 0 100", "1 2 1 0 0 1 0 0 1 0 100", "0 2 5 0 0 1000 0 0 1000 0 0"]
    (tmp_path / "in.g2o").write_text("".join(f"EDGE_SE2 {edge}\n" for edge in edges))
    assert main(["solve", str(tmp_path / "in.g2o"), "-o", str(tmp_path / "out.g2o"), "--drop-outliers"]) == 0
    lines = (tmp_path / "out.g2o").read_text().splitlines()
    assert (len(lines), float(lines[2].split()[2])) == (6, pytest.approx(5, abs=0.01))
    assert "without having been tested" in capsys.readouterr().err


def test_unknown_translations_stay_unknown(tmp_path):
    data = changed(problem(), edge_translation=torch.full((90, 3), torch.nan))
    write_graph(tmp_path / "a.csv", data)
    assert "edge_translation" not in read_graph(tmp_path / "a.csv")
    data.edge_translation[0] = 0
    for name in NAMES:
        write_graph(tmp_path / name, data)
        assert read_graph(tmp_path / name).edge_translation.isnan().all(1).tolist() == [False] + [True] * 89


def test_readers_give_the_order_of_the_ids_unless_the_file_has_times(tmp_path):
    data = problem()
    data.node_id, data.node_time = 100 - torch.arange(30), torch.arange(30.0).sin()
    for name, expected in (("graph.csv", torch.arange(30.0)), ("graph.npz", data.node_time.flip(0))):
        write_graph(tmp_path / name, data)
        assert read_graph(tmp_path / name).node_time.tolist() == expected.tolist()


def test_times_too_fine_for_a_float_keep_their_order(tmp_path):
    write_graph(tmp_path / "graph.npz", changed(problem(), node_time=2**62 - torch.arange(30)))
    assert read_graph(tmp_path / "graph.npz").node_time.argsort().tolist() == list(range(29, -1, -1))
