import gzip
import math
import warnings

import gtsam
import networkx as nx
import numpy as np
import pytest
import torch
from helpers import close, problem, public_data, turns
from scipy.spatial.transform import Rotation

from torch_misync import InputError, read_graph
from torch_misync.io import from_networkx, to_networkx

INFO = "1 0 0 0 0 0 1 0 0 0 0 1 0 0 0 400 0 0 400 0 100"
A, B = "0.5 0.5 -0.5 0.5", "0.0 0.6 0.0 0.8"
G2O = f"VERTEX_SE3:QUAT 5 0 0 0 0 0 0 1\nEDGE_SE3:QUAT 5 9 1.5 2 3 {A} {INFO}\nEDGE_SE3:QUAT 9 7 0 0 1 {B} {INFO}\n"
CSV = "i,j,qx,qy,qz,qw,kappa\n5,9,0.5,0.5,-0.5,0.5,25\n9,7,0.0,0.6,0.0,0.8,25\n"
ROT = torch.tensor(
    [[[0, 1, 0], [0, 0, -1], [-1, 0, 0]], [[0.28, 0, 0.96], [0, 1, 0], [-0.96, 0, 0.28]]], dtype=torch.float64
)
ROWS = [" ".join(map(str, rot.flatten().tolist())) for rot in ROT]


def check(data):
    assert data.node_id[data.edge_index].T.tolist() == [[5, 9], [9, 7]]
    close(data.edge_rot, ROT, 1e-12)


@pytest.mark.parametrize("text", [G2O, CSV], ids=["g2o", "csv"])
@pytest.mark.parametrize(
    "resave",
    [
        str.encode,
        str.lower,
        str.upper,
        str.rstrip,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", "\n\n# a comment\n"),
        lambda text: text.replace(",", "\t").replace(" ", "\t"),
        lambda text: text.replace(",", ";").replace(" ", ";").replace(".", ","),
        lambda text: text.replace("-", "\u2212"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: ("Messung März\n\n" + text).encode("cp1252"),
        lambda text: gzip.compress(text.encode()),
    ],
)
@pytest.mark.filterwarnings("ignore:.*skipped 1 records")
def test_however_it_was_saved(read, text, resave):
    data = read(resave(text))
    check(data)
    assert data.edge_kappa.tolist() == pytest.approx([25, 25])


@pytest.mark.parametrize(
    "text",
    [
        G2O.replace(f" {INFO}", ""),
        G2O.replace(f" {INFO}", f"\n{INFO}"),
        G2O + "FIX 5\n",
        f"5 9 {ROWS[0]} 1 0 0\n9 7 {ROWS[1]} 0 1 0\n",
        "5\t9\t10\n0 1 0 1\n0 0 -1 2\n-1 0 0 3\n0 0 0 1\n9 7 10\n.28 0 .96 0\n0 1 0 0\n-.96 0 .28 0\n0 0 0 1\n",
        f"source target r11 r12 r13 r21 r22 r23 r31 r32 r33\n5 9 {ROWS[0]}\n9 7 {ROWS[1]}\n",
        'note,To,From,W,X,Y,Z\n"a, b",9.0,5,0.5,0.5,0.5,-0.5\n,,,,,,\n,7,9,0.8,0,0.6,0\n',
    ],
)
def test_other_forms(read, text):
    check(read(text))


def test_planar_tables(read):
    assert read("i;j;angle_deg;kappa\n0;1;30;1,250\n").edge_kappa.tolist() == [1.25]
    close(read("i;j;Angle (°)\n0;1;22,5\n").edge_rot, turns([math.pi / 8], 2), 1e-12)
    with pytest.warns(UserWarning, match="read as radians"):
        close(read("i,j,theta\n0,1,0.5\n").edge_rot, turns([0.5], 2), 1e-12)


def test_huge_ids_are_exact(read):
    ids = [3, 2**64 - 2, 2**64 - 1]
    data = read(f"EDGE_SE2 {ids[2]} {ids[1]} 0 0 0.1\nEDGE_SE2 3 {ids[1]} 0 0 0.1\n")
    assert data.node_id.tolist() == ids
    assert data.edge_index.tolist() == [[2, 0], [1, 1]]


def test_unknown_records_give_one_counted_notice(read):
    with pytest.warns(UserWarning, match="skipped 3 records") as notices:
        check(read(G2O + "VERTEX_TRACKXYZ 1 0 0 0\n" * 2 + "PARAMS 0\n"))
    assert len(notices) == 1


def test_the_meaning_of_odd_information(read):
    matrices = ["1 0 0 1 0 8", "0 0 0 0 0 0", "1 0 0 1 0 -3", "1 0 0 1 0 0"]
    with pytest.warns(UserWarning, match="1 edges have information on position alone.*2 edges .* median precision"):
        data = read("".join(f"EDGE_SE2 0 1 0 0 0 {matrix}\n" for matrix in matrices))
    assert data.edge_kappa.tolist() == [4, 4, 4, 0]


def test_toro_orders_its_planar_information_differently(read):
    assert read("EDGE2 0 1 0 0 0.5 1 0 1 50 0 0\n").edge_kappa.tolist() == [25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (G2O[:-20], "line 3: .*cut off"),
        (G2O.rstrip().removesuffix(INFO), "line 3: .*cut off"),
        (G2O + "EDGE_SE", "line 4: .*cut off"),
        (G2O + "EDGE_SE2 1 2 0 0 0\n", "line 4: EDGE_SE2 is 2-D"),
        (G2O.replace("0.6", "nan"), "line 3: 'nan'"),
        (G2O.replace("0.6", "6"), "line 3: the quaternion"),
        (G2O.replace(" 9 7", f" 9 {2**64}"), "line 3: .*64 bits"),
        (G2O.splitlines()[0], "no pose edges"),
        ("", "no pose edges"),
        (CSV.replace("qx,qy,qz,qw", "q0,q1,q2,q3"), "line 1: the quaternion's order"),
        (CSV.replace("qw", "scalar"), "line 1: the header"),
        (CSV.partition("\n")[2], "line 1: .*no header"),
        (CSV[:-8], "line 3: .*cut off"),
        (CSV.replace("9,7", "6.98959E+18,7"), "line 3: the id"),
        (CSV.replace("9,7", "#N/A,7"), "line 3: the id"),
        (CSV.replace(",25", ",-25"), "line 2: kappa"),
        ("i,j,ux,uy,uz,angle_rad\n0,1,1,0,0,1\n", "line 1: the header"),
        ("i,j,angle\n0,1,90\n", "line 2: .*degrees"),
        ("0 1 -1 0 0 0 1 0 0 0 1 0 0 1\n", "line 1: .*reflection"),
        ("0 1 2\n1 0 0 0\n0 1 0 0\n", "line 3: .*cut off"),
        (b"\x80\x04\x95\0\0\0\0\0\0\0}" + bytes(range(256)), "binary"),
        (gzip.compress(G2O.encode(), mtime=0)[:-9], "gzip"),
        (b"PK\3\4 torn", "npz"),
    ],
)
def test_broken_files_name_the_line_and_cause(read, content, message):
    with pytest.raises(InputError, match=f"graph.*{message}"):
        read(content)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit(read, pack):
    with pytest.raises(InputError, match="over 5,000 bytes"):
        read(pack(G2O.encode() * 100), max_bytes=5000)


def test_npz_is_checked_and_never_unpickled(tmp_path):
    path, arrays = tmp_path / "graph.npz", {"edge_index": np.array([[5, 9], [9, 7]]), "edge_rot": ROT.numpy()}
    np.savez(path, **arrays)
    check(read_graph(path))
    for extra, message in [
        ({"note": np.array([{}])}, "pickled"),
        ({"format_version": 3}, "upgrade"),
        ({"edge_kappa": np.ones(3)}, "edge_kappa"),
        ({"num_nodes": 8}, "out of range"),
        ({"num_nodes": 10**15}, "limit"),
    ]:
        np.savez(path, **arrays, **extra)
        with pytest.raises(InputError, match=message):
            read_graph(path)


@pytest.mark.parametrize(
    ("text", "load"),
    [
        (G2O, lambda path: gtsam.readG2o(path, True)),
        (f"EDGE3 0 1 1 2 3 0.3 -0.7 1.9 {INFO}\n", gtsam.load3D),
        ("EDGE_SE2 0 1 1 2 0.7 1 0 0 1 0 9\n", lambda path: gtsam.readG2o(path, False)),
    ],
)
def test_conventions_are_gtsams(read, tmp_path, text, load):
    data, factors = read(text), load(str(tmp_path / "graph"))[0]
    assert factors.size() == data.num_edges
    for k in range(data.num_edges):
        assert factors.at(k).keys() == data.node_id[data.edge_index[:, k]].tolist()
        np.testing.assert_allclose(data.edge_rot[k], factors.at(k).measured().rotation().matrix(), atol=1e-9)
        np.testing.assert_allclose(data.edge_translation[k], factors.at(k).measured().translation())


def test_networkx_both_ways():
    data = problem(noise=torch.linspace(1, 2, 90))
    data.node_id = torch.arange(30) * 7
    back = from_networkx(to_networkx(data))
    for name in ("edge_index", "edge_rot", "edge_kappa", "node_id"):
        assert torch.equal(back[name], data[name])
    with pytest.raises(InputError, match="undirected"):
        from_networkx(nx.Graph([(0, 1, {"rot": Rotation.identity().as_matrix()})]))


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("sphere2500.toro.txt", "files/sphere2500.g2o"),
        ("hotel_uc.log", "graphs/scan_hotel_uc.npz"),
        ("bicocca.g2o", "graphs/bicocca.npz"),
    ],
)
def test_public_files_match_their_twins(name, twin):
    with warnings.catch_warnings(action="error"):
        data, other = read_graph(public_data(f"files/{name}")), read_graph(public_data(twin))
    mine, theirs = ((x.edge_index[0] * x.num_nodes + x.edge_index[1]).argsort(stable=True) for x in (data, other))
    assert torch.equal(data.edge_index[:, mine], other.edge_index[:, theirs])
    close(data.edge_rot[mine], other.edge_rot[theirs], 1e-4)
    if "edge_kappa" in other:
        torch.testing.assert_close(data.edge_kappa[mine], other.edge_kappa[theirs], rtol=0.05, atol=0)


BARE_ROWS = {
    "1dsfm": "{k} {next} 1 0 0 0 1 0 0 0 1 0 0 1",
    "1dsfm without directions": "{k} {next} 1 0 0 0 1 0 0 0 1",
    "tum": "{k} 0 0 0 0 0 0 1",
    "kitti": "1 0 0 {k} 0 1 0 0 0 0 1 0",
    "glomap": "a{k}.jpg a{next}.jpg 1 0 0 0 0 0 1",
}


@pytest.mark.parametrize("kind", BARE_ROWS)
def test_a_typo_in_the_first_row_does_not_make_it_a_title(kind, read):
    rows = [BARE_ROWS[kind].format(k=k, next=k + 1).split() for k in range(4)]
    for column in range(2, len(rows[0])):
        damaged = [*rows[0][:column], "l", *rows[0][column + 1 :]]
        with pytest.raises(InputError, match="line 2"):
            read("\n".join(map(" ".join, [["Run", "7"], damaged, *rows[1:]])))
