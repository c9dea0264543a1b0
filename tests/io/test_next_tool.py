"""What is written must be what the input's owner, or the next tool, can take."""

import csv
import json
from pathlib import Path

import gtsam
import numpy as np
import pytest
import torch
from evo.tools import file_interface
from helpers import changed, close, posed
from scipy.spatial.transform import Rotation

from torch_misync import InputError, read_graph, solve
from torch_misync.io import write_graph, write_solution

TABLE = "Größe,=1+1\nsource,target,angle_deg,note\nTür,Fuß,10,=cmd()\nFuß,Öse,-20,'=safe\nÖse,Tür,10,-3.5\n"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("option", ["", "--drop-outliers"])
def test_denoise_keeps_the_encoding_and_escapes_formulas(misync, encoding, option):
    Path("in.csv").write_text(TABLE, encoding)
    assert ("Windows-1252" in misync(f"denoise in.csv -o out.csv {option}").err) == (encoding == "cp1252")
    content = Path("out.csv").read_bytes()
    title, _, *rows = csv.reader(content.decode(encoding).splitlines())
    assert content.startswith("Größe".encode(encoding)) and title == ["Größe", "'=1+1"]
    assert [(row[0], round(float(row[2])), row[3]) for row in rows] == [
        ("Tür", 10, "'=cmd()"),
        ("Fuß", -20, "'=safe"),
        ("Öse", 10, "-3.5"),
    ]


def test_names_are_one_whatever_their_encoding(misync):
    Path("a.csv").write_text(TABLE, "cp1252")
    lines = TABLE.splitlines(keepends=True)
    Path("b.csv").write_bytes(b"".join(x.encode("cp1252" if k % 2 else "utf-8") for k, x in enumerate(lines)))
    misync("solve a.csv b.csv -o out.csv")
    assert [row["name"] for row in csv.DictReader(Path("out.csv").read_text("utf-8").splitlines())] == [
        "Fuß",
        "Tür",
        "Öse",
    ]


def test_another_code_page_comes_back_unharmed(misync):
    content = "i,j,angle_deg,note\n0,1,5,Ѓнездо\n1,2,5,Ќуќа\n".encode("cp1251")
    Path("in.csv").write_bytes(content)
    misync("denoise in.csv -o out.csv --drop-outliers")
    assert Path("out.csv").read_bytes() == content


@pytest.mark.parametrize(
    ("names", "unit"),
    [("rx,ry,rz", 1), ("rvec_0,rvec_1,rvec_2", 1), ("rotvec_x_deg,rotvec_y_deg,rotvec_z_deg", 180 / np.pi)],
)
def test_rotation_vectors_go_both_ways(misync, names, unit):
    data = posed(3, noise=0)
    table = np.hstack([data.edge_index.T, unit * Rotation.from_matrix(data.edge_rot).as_rotvec()])
    np.savetxt("in.csv", table, ["%d"] * 2 + ["%.12f"] * 3, ",", header=f"i,j,{names}", comments="")
    assert ("not as Euler angles" in misync("denoise in.csv -o out.csv").err) == (names == "rx,ry,rz")
    assert np.allclose(np.loadtxt("out.csv", delimiter=",", skiprows=1), table, atol=1e-6)
    misync("solve in.csv -o out.g2o")
    close(read_graph("out.g2o").edge_rot, data.edge_rot, 1e-9)


def test_rotation_vectors_in_degrees_need_their_unit(read):
    with pytest.raises(InputError, match=r"line 2.*rx_deg"):
        read("i,j,rx,ry,rz\n0,1,0,0,90\n")


@pytest.mark.filterwarnings("ignore:.*position alone")
def test_gtsam_takes_planar_edges_that_lack_some_information(tmp_path):
    data = posed(2)
    data.edge_kappa = torch.ones(data.num_edges).double().index_fill(0, torch.tensor([1]), 0)
    data.edge_translation[0] = torch.nan
    write_graph(tmp_path / "graph.g2o", data)
    graph, _ = gtsam.readG2o(str(tmp_path / "graph.g2o"), False)
    back = read_graph(tmp_path / "graph.g2o")
    assert graph.size() == data.num_edges
    assert back.edge_kappa.tolist() == data.edge_kappa.tolist()
    assert back.edge_translation.isnan().any(1).nonzero().tolist() == [[0]]


@pytest.mark.parametrize(("letters", "first"), [("xx", 5), ("ab", 0)])
def test_symbol_keys_become_distinct_timestamps(tmp_path, letters, first):
    data = changed(posed(3), node_id=torch.tensor([gtsam.symbol(letters[k // 15], k + 5) for k in range(30)]))
    with pytest.warns(UserWarning, match="too large for timestamps"):
        write_solution(tmp_path / "out.tum", solve(data), data)
    assert file_interface.read_tum_trajectory_file(tmp_path / "out.tum").timestamps.tolist() == [
        *range(first, first + 30)
    ]


def test_least_squares_says_nothing_of_translations_that_it_did_not_test(misync):
    write_graph("in.g2o", posed(3))
    assert "metric" not in misync("solve in.g2o --loss quadratic -o out.tum").err


def test_an_open3d_edge_is_certain_unless_it_is_marked(tmp_path, read):
    write_graph(tmp_path / "graph.json", posed(3))
    graph = json.loads((tmp_path / "graph.json").read_text())
    certain = [not edge["uncertain"] for edge in graph["edges"]]
    graph["edges"] = [{key: x for key, x in edge.items() if x is not False} for edge in graph["edges"]]
    assert read(json.dumps(graph)).edge_trusted.tolist() == certain and any(certain)
