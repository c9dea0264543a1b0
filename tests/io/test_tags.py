"""The further records of g2o and its relatives."""

import math

import gtsam
import numpy as np
import pytest
import torch
from helpers import changed, close, posed, problem, turns

from torch_misync import InputError, read_graph
from torch_misync.io import read_rotations, write_graph

POSE = "1 2 3 0 0.6 0 0.8"
INFO = "9 0 0 0 0 0 9 0 0 0 0 9 0 0 0 400 0 0 400 0 400"
WEAK = INFO.replace("400", "4")
FIRST = f"EDGE_SE3:QUAT 0 1 0 0 1 0 0 0 1 {INFO}\n"
PLANAR = "1 2 0.5 9 0 0 9 0 100"


def uneven(values):
    return "9 0 0 0 0 0 9 0 0 0 0 9 0 0 0 {} 0 0 {} 0 {}".format(*values)


@pytest.mark.parametrize(
    ("record", "plain"),
    [
        (f"VERTEX_SWITCH 1 1\nEDGE_SWITCH_PRIOR 1 1 1\nEDGE_SE3_SWITCHABLE 1 2 1 {POSE} {INFO}", None),
        (f"EDGE_SE3 1 2 {POSE} {INFO}", None),
        (f"EDGE_SE3 1 2 {POSE} {INFO} 7", None),
        (f"EDGE_SE3 1 2 1 2 3 0 {2 * math.asin(0.6)} 0 {INFO.replace('400', '100')}", None),
        (f"EDGE_SE3:EXPMAP 1 2 {POSE} 100 0 0 0 0 0 100 0 0 0 0 100 0 0 0 9 0 0 9 0 9", None),
        (f"EDGE_SE3:QUAT_MIXTURE 1 2 2 EDGE_SE3:QUAT 1e-5 1 2 {POSE} {WEAK} EDGE_SE3:QUAT 1 1 2 {POSE} {INFO}", None),
        (f"EDGE_SE2_SWITCHABLE 1 2 7 {PLANAR}", f"EDGE_SE2 1 2 {PLANAR}"),
        (f"EDGE_SE2_MAXMIX 1 2 0.01 {PLANAR}", f"EDGE_SE2 1 2 {PLANAR}"),
        (f"EDGE2 1 2 {PLANAR}", f"EDGE_SE2 1 2 {PLANAR}"),
        ("ODOMETRY 1 2 1 2 0.5 0.1 0 0 0.1 0 0.01", f"EDGE_SE2 1 2 {PLANAR}"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_each_kind_of_edge_reads_and_rewrites_like_the_plain_one(read, misync, record, plain):
    first = FIRST if plain is None else f"EDGE_SE2 0 1 {PLANAR}\n"
    expected = read(first + (plain or f"EDGE_SE3:QUAT 1 2 {POSE} {INFO}")).to_dict()
    torch.testing.assert_close(read(first + record).to_dict(), expected)
    for command in ("denoise graph -o out", "solve graph -o out --format g2o"):
        misync(command)
        torch.testing.assert_close(read_graph("out").edge_rot, expected["edge_rot"])


def test_switchable_edges_stay_so_unless_the_wrong_ones_are_dropped(read, misync):
    read(f"{FIRST}VERTEX_SWITCH 9 1\nEDGE_SE3_SWITCHABLE 1 2 9 {POSE} {INFO}\n")
    assert misync("solve graph --format g2o").out.count("SWITCH") == 2
    assert "SWITCH" not in misync("solve graph --format g2o --drop-outliers").out


@pytest.mark.parametrize("tag", ["EDGE_SIM3:EXPMAP", "EDGE_SE3_OFFSET", "EDGE_CAM", "EDGE_SE3_XYZRPY"])
@pytest.mark.parametrize("before", ["", FIRST])
def test_what_may_be_a_pose_edge_is_refused_by_name(read, tag, before):
    with pytest.raises(InputError, match=f"{tag} may be a pose edge"):
        read(f"{before}{tag} 0 1 {POSE} {INFO}\n")


def test_edges_to_landmarks_are_skipped(read):
    with pytest.warns(UserWarning, match="skipped 2 records"):
        assert read(f"{FIRST}VERTEX_TRACKXYZ 5 0 0 0\nEDGE_SE3_TRACKXYZ 0 5 0 1 2 3 1 0 0 1 0 1\n").num_edges == 1


def test_a_vertex_with_two_poses_is_named(read):
    with pytest.warns(UserWarning, match="line 4 gives vertex 1 another pose than line 2"):
        read(f"VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\nVERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 5 0 0\nEDGE_SE2 0 1 {PLANAR}\n")


def test_gtsams_own_files(tmp_path):
    factors = gtsam.NonlinearFactorGraph()
    factors.add(gtsam.BetweenFactorPose3(0, 1, gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 0.01)))
    gtsam.writeG2o(factors, gtsam.Values(), str(tmp_path / "a.g2o"))
    data = read_graph(tmp_path / "a.g2o", information="gtsam", anisotropic=True)
    assert float(2 * data.edge_kappa) ** -0.5 == pytest.approx(0.01)
    close(data.edge_information[0], 1e4 * torch.eye(3, dtype=torch.float64), 1e-6)


def test_uneven_information_is_used_on_request_only(read, misync):
    def edge(i, j, degrees, information):
        half = math.radians(degrees / 2)
        return f"EDGE_SE3:QUAT {i} {j} 0 0 0 0 0 {math.sin(half)} {math.cos(half)} {uneven(information)}\n"

    text = edge(0, 1, 20, (1e-3, 1e-3, 1e6)) + edge(1, 2, 20, (1e-3, 1e-3, 1e6)) + edge(0, 2, 45, (900, 900, 900))
    with pytest.warns(UserWarning, match="2 edges differs over tenfold"):
        assert "edge_information" not in read(text)
    assert '"rejected_edges": 0' in misync("solve graph --anisotropic -o s.csv --json").out
    close(read_rotations("s.csv")[1][2:], turns([math.radians(40)]), 1e-3)


@pytest.mark.parametrize("name", ["a.g2o", "a.npz", "a.json"])
def test_information_round_trips(tmp_path, name):
    data = posed(3)
    data.edge_information = data.edge_rot * torch.tensor([3.0, 20, 100]) @ data.edge_rot.mT
    write_graph(tmp_path / name, data)
    torch.testing.assert_close(read_graph(tmp_path / name, anisotropic=True).edge_information, data.edge_information)


@pytest.mark.parametrize(
    "record",
    [
        f"EDGE_SE3_PRIOR 1 {POSE} {INFO}",
        f"PARAMS_SE3OFFSET 4 0 0 0 0 0.6 0 0.8\nEDGE_SE3_PRIOR 1 4 1 2 3 0 0.96 0 0.28 {INFO}",
        "EDGE_SE3_PRIORQUAT 1 0.8 0 0.6 0 400 0 0 400 0 400",
    ],
)
@pytest.mark.filterwarnings("error")
def test_priors_set_the_gauge_of_the_output(read, misync, record):
    expected = read(f"EDGE_SE3:QUAT 0 1 {POSE}").edge_rot[0]
    data = read(f"VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1\n{FIRST}{record}\n")
    assert data.node_prior[0].isnan().all() and data.node_prior_kappa[1] == pytest.approx(50)
    close(data.node_prior[1], expected, 1e-12)
    misync("solve graph -o out.g2o")
    close(read_rotations("out.g2o")[1][1], expected, 1e-6)


@pytest.mark.parametrize(
    "record", ["EDGE_SE3_PRIORVEC 1 0 0 1 -0.96 0 0.28 1 0 0 1 0 1", f"EDGE_SE3_PRIOR 1 {POSE} {uneven((400, 400, 0))}"]
)
def test_gravity_records(read, record):
    assert read(FIRST + record).node_gravity[1].tolist() == pytest.approx([0.96, 0, -0.28])


def test_a_planar_prior_and_a_position_fix(read):
    with pytest.warns(UserWarning, match="skipped 1 records"):
        data = read(f"EDGE_SE2 0 1 {PLANAR}\nEDGE_PRIOR_SE2 0 {PLANAR}\nEDGE_PRIOR_SE2 1 1 2 0 9 0 0 9 0 0.0001\n")
    close(data.node_prior[:1], turns([0.5], 2), 1e-12)
    assert data.node_prior[1].isnan().all()


def test_several_files_are_one_graph(tmp_path, misync):
    data = posed(3)
    for name, edges in (("a.g2o", slice(50)), ("b.csv", slice(50, None))):
        write_graph(name, data.edge_subgraph(torch.arange(120)[edges]))
    joined = read_graph(["a.g2o", "b.csv"])
    for key in ("edge_index", "edge_rot", "edge_translation"):
        torch.testing.assert_close(joined[key], data[key])
    misync("solve a.g2o b.csv -o all.g2o")
    torch.testing.assert_close(read_graph("all.g2o").edge_rot, data.edge_rot)
    assert "all.g2o gives vertex 1 another pose than a.g2o" in misync("info a.g2o all.g2o").err


@pytest.mark.filterwarnings("error")
def test_inverted_edges_are_noticed_and_turned(tmp_path, dim):
    data = posed(dim, outliers=0.2)
    write_graph(tmp_path / "a.g2o", changed(data, edge_index=data.edge_index.flip(0)))
    with pytest.warns(UserWarning, match="far better inverted"):
        read_graph(tmp_path / "a.g2o")
    assert torch.equal(read_graph(tmp_path / "a.g2o", invert=True).edge_index, data.edge_index)
    write_graph(tmp_path / "noise.g2o", problem(dim=dim, outliers=1))
    assert read_graph(tmp_path / "noise.g2o").num_edges == 90


def test_a_small_file_cannot_claim_millions_of_nodes(tmp_path):
    np.savez(tmp_path / "a.npz", edge_index=[[0], [1]], edge_rot=np.eye(3)[None], num_nodes=10**7)
    with pytest.raises(InputError, match="claims 10,000,000 nodes for 1 edges"):
        read_graph(tmp_path / "a.npz")
