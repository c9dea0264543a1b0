"""Absolute poses as other tools leave them, and the conventions in which they may have been stored."""

import json
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import changed, close, jitter, node_error, posed, problem, scan, uniform
from scipy.spatial.transform import Rotation
from torch_geometric.data import Batch
from trajectories import (
    BACK,
    DATA,
    NAMES,
    NANOSECONDS,
    OPENGL,
    PLACE,
    ROT,
    SHIFT,
    TIMES,
    WORLD,
    matrices,
    quaternions,
    rows,
)

from torch_misync import InputError, read_graph, solve
from torch_misync.conventions import Convention, edges
from torch_misync.conventions.poses import Change, Side, better_conventions
from torch_misync.io import read_rotations, write_graph, write_solution

EUROC = "#timestamp [ns], p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z []"
ROS = "%time," + ",".join(f"field.pose.{x}" for x in ("position.x", "position.y", "position.z"))
ROS += "".join(f",field.pose.orientation.{axis}" for axis in "xyzw") + ",field.header.seq"
TUM = "time tx ty tz qx qy qz qw"
ROS_2 = f"time header.stamp.sec header.stamp.nanosec {TUM[5:]}"
SHOTS = {
    name: {"rotation": turn, "translation": shift}
    for name, turn, shift in zip(NAMES, Rotation.from_matrix(BACK).as_rotvec().tolist(), SHIFT.tolist())
}
FRAMES = [{"file_path": f"images/{n}", "transform_matrix": x} for n, x in zip(NAMES, matrices(ROT @ OPENGL).tolist())]
FILES = {
    "comment with qw first": rows("# timestamp tx ty tz qw qx qy qz", TIMES, PLACE, quaternions(order="wxyz")),
    "prose": rows(
        "# Format: time (s), x, y, z, q_w, q_x, q_y, q_z in the map", TIMES, PLACE, quaternions(order="wxyz")
    ),
    "further comments": rows(
        f"# {TUM} (not qw qx qy qz)\n# first rotation w x y z: 1 0 0 0", TIMES, PLACE, quaternions()
    ),
    "other axes": rows("# time north east down qx qy qz qw", TIMES, PLACE, quaternions()),
    "packed": rows("# time, position (xyz), quaternion (wxyz)", TIMES, PLACE, quaternions(order="wxyz")),
    "brackets": rows("# time[s] x y z q[w] q[x] q[y] q[z] (camera to world)", TIMES, PLACE, quaternions(order="wxyz")),
    "milliseconds": rows(f"time_ms n {TUM[5:]}", 1000 * TIMES, np.ones((30, 1)), PLACE, quaternions()),
    "ROS 2": rows(ROS_2, TIMES + 0.25, np.stack([TIMES // 1, TIMES % 1 * 1e9], 1), PLACE, quaternions()),
    "hloc with a header": rows("# img tx ty tz qx qy qz qw", NAMES, SHIFT, quaternions(BACK)),
    "numbered": rows("# time x y z q1 q2 q3 q4", TIMES, PLACE, quaternions()),
    "bare letters": rows("# t x y z w x y z", TIMES, PLACE, quaternions(order="wxyz")),
    "quaternion first": rows("time,qw,qx,qy,qz,x,y,z", TIMES, quaternions(order="wxyz"), PLACE, separator=","),
    "TUM-VI": rows(EUROC, NANOSECONDS, PLACE, quaternions(order="wxyz"), separator=","),
    "EuRoC": rows(f"{EUROC}, v_x, v_y, v_z", NANOSECONDS, PLACE, quaternions(order="wxyz"), ROT[:, 0], separator=","),
    "ROS": rows(ROS, NANOSECONDS, PLACE, quaternions(), np.ones((30, 1)), separator=","),
    "rows of 16": rows("", matrices()[:, 0, 0], matrices().reshape(30, 16)[:, 1:]),
    "hloc": rows("", NAMES, quaternions(BACK, "wxyz"), SHIFT),
    "nerfstudio": json.dumps({"w": 2, "frames": FRAMES[::-1]}, indent=1),
    "OpenSfM": json.dumps([{"shots": dict(list(SHOTS.items())[:2])}, {"shots": SHOTS}], indent=1),
    "4 by 4": matrices(),
    "3 by 4": matrices()[None, :, :3].astype(">f4"),
}


@pytest.fixture
def solved_files(misync):
    data = changed(DATA, node_name=NAMES, node_time=torch.tensor(TIMES))
    write_graph("graph.npz", data)
    write_solution("estimate.tum", solve(data), data)
    Path("estimate.csv").write_text(rows("name qx qy qz qw x y z", NAMES, quaternions(WORLD @ ROT), PLACE @ WORLD.T))


def store(content):
    with open("file", "wb") as file:
        file.write(content.encode()) if isinstance(content, str) else np.save(file, content)


@pytest.mark.parametrize("kind", FILES)
def test_the_poses_of_other_tools(misync, solved_files, kind):
    store(FILES[kind])
    estimate = "estimate.csv" if kind.startswith(("hloc", "nerfstudio", "OpenSfM")) else "estimate.tum"
    out, err = misync(f"evaluate {estimate} file --json")
    figures = json.loads(out)
    assert figures["nodes"] == 30 and figures["max_deg"] < 1e-3 and figures["position_rmse"] < 1e-4
    assert ("only the largest" in err) if kind == "OpenSfM" else not err
    assert json.loads(misync("solve graph.npz --priors file --json").out)["accepted_priors"] == 30


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"views": []}', "poses are read from .*nerfstudio"),
        ('[{"id": 0}]', "poses are read from"),
        ("1 2 3 4 5\n", "rows of 5 numbers.*poses are read from"),
        ("some words\n", "no poses in a known format; poses are read from"),
        ('{"frames": [{"transform_matrix": [1]}]}', "frame 0.*16 finite numbers"),
        (matrices().transpose(0, 2, 1), "transposed"),
        (matrices() * np.nan, "all 30 of its poses are NaN"),
        (np.zeros((30, 7)), r"shape \(30, 7\)"),
        (np.array([{}]), "pickled"),
    ],
)
def test_poses_that_cannot_be_read(misync, content, cause):
    store(content)
    with pytest.raises(InputError, match=cause):
        read_rotations("file")


OTHER_WAYS = {
    "world-to-camera": rows("name qx qy qz qw x y z", NAMES, quaternions(BACK), SHIFT),
    "opengl": rows("name qx qy qz qw x y z", NAMES, quaternions(ROT @ OPENGL), PLACE),
    "wxyz": rows("", TIMES, PLACE, quaternions(order="wxyz")),
    "xyzw": rows("", NAMES, quaternions(BACK), SHIFT),
    "camera-to-world": rows("", NAMES, quaternions(order="wxyz"), PLACE),
    "world-to-camera,opengl": np.linalg.inv(matrices(ROT @ OPENGL)),
}


@pytest.mark.parametrize("words", OTHER_WAYS)
def test_another_convention_is_named_and_its_option_works(misync, solved_files, words):
    store(OTHER_WAYS[words])
    estimate = "estimate.tum" if words == "wxyz" else "estimate.csv"
    for command, option in (
        (f"evaluate {estimate} file", f"--reference-convention {words}"),
        ("solve graph.npz --priors file", f"--priors-convention {words}"),
    ):
        assert f"give {option}\n" in misync(f"{command} --json").err
        out, err = misync(f"{command} --json {option}")
        figures = json.loads(out)
        assert "warning" not in err and figures.get("accepted_priors", 30) == 30
        assert figures.get("max_deg", 0) < 1e-3 and figures.get("position_rmse", 0) < 1e-4
    close(read_rotations("file", convention=words)[1], DATA.truth, 1e-9)
    with warnings.catch_warnings(action="ignore"):
        plain, data = (read_graph("graph.npz", priors="file", priors_convention=x) for x in ("", words))
    close(data.node_prior, DATA.truth, 1e-9)
    if words != "xyzw":  # Inverted and then reordered, it is not among what tensors are tried as.
        with pytest.warns(UserWarning, match="the priors fit far better"):
            solve(plain)


def test_both_files_may_be_inverted(misync):
    store(OTHER_WAYS["world-to-camera"])
    np.save("turned.npy", (WORLD @ ROT).transpose(0, 2, 1))
    options = "--estimate-convention world-to-camera --reference-convention world-to-camera"
    assert options in misync("evaluate turned.npy file").err
    assert json.loads(misync(f"evaluate turned.npy file --json {options}").out)["max_deg"] < 1e-3


@pytest.mark.parametrize("words", ["sideways", "xyzw,wxyz", "wxyz", 1])
def test_a_convention_that_does_not_apply(misync, words):
    store(matrices())
    with pytest.raises(InputError, match=r"convention|has no quaternions"):
        read_rotations("file", convention=words)


@pytest.mark.parametrize("count", [2, 4, 6, 30])
def test_no_convention_is_named_for_poses_that_are_just_wrong(count):
    read, component = Convention(order="xyzw"), np.zeros(count)
    for seed in range(20):
        truth = uniform(count, seed=seed)
        for estimate in (uniform(count, seed=seed + 100), truth @ jitter(count, 20, seed)):
            assert better_conventions(Side(estimate.numpy(), read), Side(truth.numpy(), read), component) == []


def test_a_convention_shows_among_wrong_nodes_and_in_several_worlds():
    component = np.arange(30) % 2
    estimate = uniform(2).numpy()[component] @ ROT @ jitter(30, 3, 0).numpy()
    estimate[::6] = uniform(5, seed=3)
    assert better_conventions(Side(estimate, None), Side(BACK, Convention()), component) == [
        Change([], ["world-to-camera"])
    ]


@pytest.mark.parametrize("degrees", [50, 70, 90])
def test_priors_that_are_all_far_off_are_not_accepted(degrees):
    data, axes = problem(), np.random.default_rng(0).normal(size=(30, 3))
    off = Rotation.from_rotvec(degrees * axes / np.linalg.norm(axes, axis=1, keepdims=True), degrees=True).as_matrix()
    solution = solve(changed(data, node_prior=data.truth @ torch.tensor(off)))
    assert not solution.prior_precision.any() and node_error(solution, data).max() < 5
    stated = torch.full((30,), 0.5 / np.radians(35) ** 2)
    assert solve(
        changed(data, node_prior=data.truth @ jitter(30, 35, 0), node_prior_kappa=stated)
    ).prior_precision.any()
    assert solve(changed(data, node_prior=data.truth @ jitter(30, 15, 0))).prior_precision.all()


def test_solve_warns_of_inverted_edges(dim):
    data = posed(dim)
    inverted = changed(data, edge_index=data.edge_index.flip(0))
    with pytest.warns(UserWarning, match="the edges of graph 1 fit far better inverted"):
        solve(Batch.from_data_list([data, inverted]))


@pytest.mark.filterwarnings("error")
def test_a_graph_that_fits_is_cleared_by_one_tree(monkeypatch):
    for data in (scan(0), problem(nx.complete_graph(12), outliers=1)):
        solve(data)
    grown, trees = [], edges._forest
    monkeypatch.setattr(edges, "_forest", lambda *given: grown.append(given) or trees(*given))
    assert solve(problem(outliers=0.1)).converged and len(grown) == 1


def test_positions_decide_between_conventions_that_planar_rotations_allow():
    rot = Rotation.from_rotvec(np.outer(np.arange(30) / 5, [0, 1, 0])).as_matrix()
    truth, inverse, component = Side(rot, None, PLACE), np.linalg.inv(matrices(rot)), np.zeros(30)
    stored = Side(inverse[:, :3, :3], Convention(), inverse[:, :3, 3])
    assert better_conventions(truth, stored, component) == [Change([], ["world-to-camera"])]
    assert better_conventions(truth, Side(rot @ OPENGL, Convention(), PLACE), component) == [Change([], ["opengl"])]
    assert len(better_conventions(truth, stored._replace(position=None), component)) == 2


def test_priors_without_precision_may_hold_anything(misync):
    given = torch.arange(30) < 8
    data = changed(DATA, node_prior=DATA.truth.mT * given[:, None, None], node_prior_kappa=given.double())
    write_graph("graph.npz", data)
    assert "when read as world-to-camera" in misync("solve graph.npz").err
    with pytest.warns(UserWarning, match="transposed") as caught:
        solve(data)
    assert caught[0].filename == __file__


def test_priors_by_time_keep_their_gravity(misync, solved_files):
    store(rows("time qx qy qz qw gx gy gz", TIMES, quaternions(), -ROT[:, 2]))
    data = read_graph("graph.npz", priors="file")
    close(data.node_gravity, -DATA.truth[:, 2], 1e-12)
    close(data.node_prior, DATA.truth, 1e-12)


def test_a_matrix_goes_before_a_further_quaternion(misync):
    header = "id r00 r01 r02 r10 r11 r12 r20 r21 r22 q_gt_x q_gt_y q_gt_z q_gt_w"
    store(rows(header, range(30), ROT.reshape(30, 9), quaternions(BACK)))
    close(read_rotations("file")[1], DATA.truth, 1e-12)


def test_a_table_of_edges_may_start_with_a_time(read):
    table = "time,i,j,tx,ty,tz,qx,qy,qz,qw\n0.5,0,1,n/a,n/a,n/a,0,0,0,1\n0.6,1,2,1,0,0,0,0,0,1\n"
    assert read(table).edge_translation.isnan().all(1).tolist() == [True, False]
