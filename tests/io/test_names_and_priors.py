"""Nodes by name, and the table of priors."""

import csv
import json
import math
from pathlib import Path

import pytest
import torch
from helpers import between, changed, close, problem, turns, uniform

from torch_misync import InputError, read_graph, solve
from torch_misync.io import read_rotations, write_graph, write_solution

ODD_NAMES = ["=1+1", "+a", "-b.jpg", "@c", "'=d", "'e", 'f,"g";h', "#i", " j", "7", "ü/k.png"]
EDGES = "i,j,qw,qx,qy,qz\n3,5,1,0,0,0\n5,8,1,0,0,0\n"


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.npz"])
def test_names_read_back_unchanged(tmp_path, name):
    names = ODD_NAMES + [f"{k}.jpg" for k in range(19)]
    write_graph(tmp_path / name, changed(problem(), node_name=names))
    assert read_graph(tmp_path / name).node_name == names


def test_names_are_no_formulas_and_match_in_any_order(misync):
    data = changed(problem(noise=0), node_name=ODD_NAMES + [f"{k}.jpg" for k in range(19)])
    write_solution("s.csv", solve(data), data)
    assert not any(row["name"][0] in "=+-@" for row in csv.DictReader(Path("s.csv").read_text().splitlines()))
    write_graph("truth.npz", changed(data, node_id=100 - torch.arange(30)))
    figures = json.loads(misync("evaluate s.csv truth.npz --json").out)
    assert figures["nodes"] == 30 and figures["max_deg"] < 1e-5


@pytest.mark.parametrize("header", ["i,j", "name1,name2", "image_a,image_b"])
def test_a_table_of_names_is_in_natural_order(read, header):
    data = read(f"{header},angle_deg\nv10.png,v9.png,5\nv9.png,v1.png,5\n")
    assert (data.node_name, data.edge_index.tolist()) == (["v1.png", "v9.png", "v10.png"], [[2, 1], [1, 0]])


def test_glomaps_files(read, misync):
    data = read("b.jpg a#1.jpg 0.8 0 0 0.6 1 0 0\n")  # The second camera from the first.
    assert data.node_name == ["a#1.jpg", "b.jpg"] and "edge_translation" not in data
    close(data.edge_rot, turns([-2 * math.asin(0.6)]), 1e-12)
    misync("denoise graph -o clean")
    write_graph("written", data, format="glomap")
    misync("solve graph -o rotations --format glomap")
    for found in (read_graph("clean").edge_rot, read_graph("written").edge_rot):
        close(found, data.edge_rot, 1e-9)
    close(between(read_rotations("rotations")[1], data.edge_index), data.edge_rot, 1e-9)
    Path("gravity").write_text("b.jpg 0 1 0\n")
    assert read_graph("graph", priors="gravity").node_gravity[1].tolist() == [0, 1, 0]


def test_a_table_of_priors(read, tmp_path):
    rows = [
        "id,qw,qx,qy,qz,sigma_deg,gx,gy,gz,frame,mount_qw,mount_qx,mount_qy,mount_qz,time",
        "8,0.8,0,0,0.6,2,,,,left,1,0,0,0,0.5",
        "3,,,,,,0,0,-9.8,left,0.8,0,0,0.6,0.7",
        "4,,,,,,0,0,-9.8,,,,,,",
    ]
    (tmp_path / "priors.csv").write_text("\n".join(rows))
    with pytest.warns(UserWarning, match="1 nodes of .* are not in the graph"):
        data = read(EDGES, priors=tmp_path / "priors.csv")
    turn = turns([2 * math.asin(0.6)])[0]
    close(data.node_prior[2], turn, 1e-12)
    close(data.node_mount[0], turn, 1e-12)
    assert data.node_prior[:2].isnan().all() and data.node_prior_kappa[2] == pytest.approx(0.5 / math.radians(2) ** 2)
    assert data.node_gravity[0].tolist() == [0, 0, -9.8] and data.node_gravity[1:].isnan().all()
    assert data.node_frame[0] == data.node_frame[2] != data.node_frame[1] == -1
    assert data.node_time[[2, 0]].tolist() == [0.5, 0.7]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,gx,gy,gz\n3,0,,1\n", "line 2: has only some of gx, gy, gz"),
        ("id,gx,gy,gz\n3,0,0,0\n", "line 2: gravity is zero"),
        ("id,gx,gy,gz\n3,0,0,1\n3,0,1,0\n", "a node twice"),
        ("id,gx,gy,gz\n4,0,0,1\n", "no id in common"),
        ("name,gx,gy,gz\na.jpg,0,0,1\n", "have only ids"),
        ("id,angle_deg\n3,10\n", "is 2-D"),
        ("id,frame\n3,1\n", "line 1: a rig needs"),
    ],
)
def test_bad_priors_are_named(read, tmp_path, table, message):
    (tmp_path / "priors.csv").write_text(table)
    with pytest.raises(InputError, match=f"priors.csv.*{message}"):
        read(EDGES, priors=tmp_path / "priors.csv")


def test_the_command_takes_priors(misync):
    assert json.loads(misync("solve g.g2o --priors truth.csv -o s.g2o --json").out)["accepted_priors"] == 30
    close(read_rotations("s.g2o")[1], read_rotations("truth.csv")[1], 0.02)
    assert "is the input" in misync("solve g.g2o --priors truth.csv -o truth.csv", 1).err


def test_npz_keeps_what_is_known_of_nodes(tmp_path):
    known = {"node_prior": uniform(30), "node_prior_kappa": torch.ones(30).double(), "node_gravity": uniform(30)[:, 0]}
    known |= {"node_frame": torch.arange(30) - 1, "node_mount": uniform(30, seed=2)}
    write_graph(tmp_path / "a.npz", changed(problem(), **known))
    torch.testing.assert_close({name: read_graph(tmp_path / "a.npz")[name] for name in known}, known)


@pytest.mark.parametrize("labels", [("a", "a"), ("c", "d")], ids=["repeated", "others"])
def test_mere_labels_leave_the_matching_to_the_ids(misync, labels):
    Path("a.csv").write_text("id,angle_deg,name\n1,0,a\n2,90,b\n")
    Path("b.csv").write_text("id,angle_deg,name\n1,0,{}\n2,90,{}\n".format(*labels))
    figures = json.loads(misync("evaluate a.csv b.csv --json").out)
    assert (figures["nodes"], figures["matched_by"]) == (2, "id") and figures["max_deg"] < 1e-6
