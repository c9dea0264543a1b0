"""Lost frames in each format of poses, folders of frames, and names that differ in their endings."""

import gzip
import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import changed, close, posed, windowed
from trajectories import BACK, DATA, NAMES, NANOSECONDS, OPENGL, PLACE, ROT, SHIFT, TIMES, matrices, quaternions, rows

from torch_misync import InputError, read_graph, solve
from torch_misync.io import read_rotations, write_graph, write_solution

LOST, KEPT = [0, 7], [k for k in range(30) if k not in (0, 7)]


def lost(values, mark=-np.inf):
    return np.where(np.isin(np.arange(30), LOST).reshape(-1, *[1] * (values.ndim - 1)), mark, values)


def text(matrix, separator=" ", end="\n"):
    return "".join(separator.join(map(str, row)) + end for row in matrix.tolist())


POSES, FLAT = lost(matrices()), lost(np.hstack([PLACE, quaternions()]), np.nan)
SEEN = lost(np.hstack([quaternions(BACK, "wxyz"), SHIFT]), np.nan)
CAMERAS = list(zip(NAMES, lost(matrices(ROT @ OPENGL), np.nan)))
FILES = {
    "kitti": text(POSES[:, :3].reshape(30, 12)),
    "as Windows prints it": text(POSES.reshape(30, 16)).replace("-inf", "-1.#INF", 20).replace("-inf", "-nan(ind)"),
    "tum": rows("", TIMES, FLAT),
    "table": rows("id,x,y,z,qx,qy,qz,qw", range(30), lost(FLAT), separator=","),
    "table with empty cells": rows("time,x,y,z,qx,qy,qz,qw", TIMES, FLAT, separator=",").replace("nan", ""),
    "hloc": rows("", NAMES, SEEN),
    "glomap": rows("", NAMES, SEEN[:, :4]),
    "colmap": "".join(f"{k} {text(x[None], end='')} 1 {name}\n\n" for k, (x, name) in enumerate(zip(SEEN, NAMES))),
    "g2o": rows("", [f"VERTEX_SE3:QUAT {k}" for k in range(30)], FLAT),
    "redwood": "".join(f"{k} {k} 30\n{text(pose)}" for k, pose in enumerate(POSES)),
    "open3d": json.dumps({"nodes": [{"pose": pose.T.ravel().tolist()} for pose in POSES]}),
    "nerfstudio": json.dumps({"frames": [{"file_path": n, "transform_matrix": x.tolist()} for n, x in CAMERAS]}),
    "exported cameras": json.dumps(
        [{"file_path": n, "transform": x[:3].tolist()} for n, x in CAMERAS], indent=4
    ).replace("NaN", "null"),
    "npy": POSES,
    "npz": {"rotations": POSES[:, :3, :3]},
}


@pytest.mark.parametrize("kind", FILES)
def test_lost_frames_are_unknown_and_the_others_keep_their_numbers(misync, kind):
    with open("file", "wb") as file:
        content = FILES[kind]
        if isinstance(content, str):
            file.write(content.encode())
        else:
            np.savez(file, **content) if isinstance(content, dict) else np.save(file, content)
    with pytest.warns(UserWarning, match="2 of its 30 poses are NaN or infinite"):
        ids, rot = read_rotations("file")
    assert ids.tolist() == KEPT
    close(rot, DATA.truth[KEPT], 1e-9)
    np.save("whole.npy", matrices())
    for files in ("file whole.npy", "whole.npy file"):
        found = json.loads(misync(f"evaluate {files} --json").out)
        assert found["nodes"] == 28 and found["max_deg"] < 1e-4
    write_graph("graph.npz", posed(3, noise=0))
    if kind not in ("hloc", "glomap", "nerfstudio", "exported cameras", "table with empty cells"):
        with pytest.warns(UserWarning) if kind != "table" else np.errstate():
            assert (
                read_graph("graph.npz", priors="file").node_prior.isnan().any((1, 2)).nonzero()[:, 0].tolist() == LOST
            )


def test_a_lost_frame_is_left_out_of_its_window(misync):
    poses, views, truth = windowed()
    poses[2, 1] = -torch.inf
    np.savez("all.npz", pose=poses.flatten(0, 1), view=views.flatten(), window=torch.arange(40) // 8)
    for k, (window, ids) in enumerate(zip(poses.numpy(), views.tolist())):
        Path(f"{k}.log").write_text("".join(f"{n} {n} 8\n{text(pose)}" for n, pose in zip(ids, window)))
    for files in ("all.npz", [f"{k}.log" for k in range(5)]):
        with pytest.warns(UserWarning, match=r"1 of its \d+ poses"):
            close(solve(read_graph(files)).rotations, truth[0, :3, :3].T @ truth[:, :3, :3], 1e-5)


def test_an_edge_is_never_lost(read):
    with pytest.raises(InputError, match="not a finite number"):
        read("i,j,qx,qy,qz,qw\n0,1,0,0,0,1\n1,2,nan,nan,nan,nan\n")


SAVED = {
    "{}.txt": lambda pose: text(pose).encode(),
    "frame-{:06}.pose.txt": lambda pose: text(pose, "\t ", "\t\r\n").encode(),
    "cam2_{}.TXT": lambda pose: text(pose[:3], ";").replace(".", ",").encode("utf-16"),
    "{}.csv.gz": lambda pose: gzip.compress(text(pose.reshape(1, 16), ",").encode()),
}


def folder(pattern, save, step=1):
    Path("pose").mkdir()
    for k, pose in enumerate(POSES):
        Path("pose", pattern.format(k * step)).write_bytes(save(pose))


@pytest.mark.parametrize("pattern", SAVED)
def test_a_folder_is_read_in_the_order_of_its_numbers(misync, pattern):
    folder(pattern, SAVED[pattern], step=5)
    for other in ("frame-000000.color.png", "intrinsics_0.txt", "._0.txt", "notes.txt"):
        Path("pose", other).write_text("500 0 320\n0 500 240\n0 0 1\n")
    with pytest.warns(UserWarning, match="2 of its 30 poses"):
        ids, rot = read_rotations("pose")
    assert ids.tolist() == [5 * k for k in KEPT]
    close(rot, DATA.truth[KEPT], 1e-9)
    np.save("whole.npy", matrices())
    assert json.loads(misync("evaluate whole.npy pose --json").out)["position_rmse"] < 1e-9


def test_a_folder_says_what_is_wrong_with_it(misync):
    folder("{}.txt", SAVED["{}.txt"])
    Path("pose/12.txt").write_text(text(POSES[3][:2]))
    with pytest.raises(InputError, match=re.escape("12.txt: has 8 numbers")):
        read_rotations("pose")
    Path("pose/other_1.txt").write_text(text(POSES[3]))
    with pytest.raises(InputError, match="several series of poses"):
        read_rotations("pose")
    Path("empty").mkdir()
    assert "no numbered files of poses" in misync("evaluate truth.csv empty", 1).err


@pytest.mark.parametrize(
    ("mine", "theirs"),
    [
        ("r_{}.png", "./train/r_{}"),
        ("a\\IMG_{}.JPG", "img_{}.png"),
        ("frame-{}.color.png", "frame-{}.pose.txt"),
        ("1.{:02}.png", "1.{:02}"),
        ("cam{}/0.png", "./cam{}/0"),
    ],
)
def test_names_match_without_their_endings(misync, mine, theirs):
    order = np.arange(30)[::-1]
    Path("a.csv").write_text(rows("name,qx,qy,qz,qw", map(mine.format, range(30)), quaternions(), separator=","))
    Path("b.csv").write_text(rows("name,qx,qy,qz,qw", map(theirs.format, order), quaternions()[order], separator=","))
    found = json.loads(misync("evaluate a.csv b.csv --json").out)
    assert (found["nodes"], found["matched_by"]) == (30, "name") and found["max_deg"] < 1e-4


def test_a_folder_matches_by_order_despite_a_missing_file_and_by_the_number_in_a_name(misync):
    Path("pose").mkdir()
    for k in [0, *KEPT]:
        Path(f"pose/{k + 1}.txt").write_text(text(matrices()[k]))
    np.save("whole.npy", matrices())
    names = [f"frame_{k + 1:05}.jpg" for k in range(30)]
    Path("named.csv").write_text(rows("name,qx,qy,qz,qw", names, quaternions(), separator=","))
    for file in ("whole.npy", "named.csv"):
        found = json.loads(misync(f"evaluate {file} pose --json").out)
        assert found["nodes"] == 29 and found["max_deg"] < 1e-4


def test_a_folder_of_nanoseconds_matches_by_time(misync):
    Path("pose").mkdir()
    for stamp, pose in zip(NANOSECONDS[3:], matrices()[3:]):
        Path(f"pose/{stamp}.txt").write_text(text(pose))
    Path("run.tum").write_text(rows("", TIMES, PLACE, quaternions()))
    assert json.loads(misync("evaluate run.tum pose --json").out)["max_deg"] < 1e-4


def test_equal_times_keep_the_order_of_a_trajectory(misync):
    data = changed(DATA, node_time=(1.3e9 + torch.arange(30)).float())
    with pytest.warns(UserWarning, match="need float64"):
        write_solution("run.tum", solution := solve(data), data)
    close(torch.from_numpy(np.loadtxt("run.tum")[:, 1:4]), solution.positions, 1e-3)
