import json
import os
import subprocess
import sys

import networkx as nx
import pytest
import torch
from helpers import corridors, edge_error, lap, problem, public_data, rng, small_world, turns
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from torch_misync import read_graph
from torch_misync.cli import main
from torch_misync.io import write_graph

COMMANDS = ["solve", "denoise", "info", "evaluate", "generate", "plot", "preprocess"]


def test_help_needs_no_torch():
    code = "import sys, runpy\ntry: runpy.run_module('torch_misync', run_name='__main__')\n"
    code += "finally: assert not {'torch', 'numpy'} & set(sys.modules)"
    assert "example" in subprocess.check_output([sys.executable, "-c", code, "--help"], text=True)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"example:\n  misync {command} " in capsys.readouterr().out


@pytest.mark.parametrize("output", ["s.csv", "s.npz", "s.g2o.gz"])
def test_generate_solve_evaluate(misync, output):
    figures = json.loads(misync(f"solve g.g2o -o {output} --json").out)
    assert (figures["nodes"], figures["rejected_edges"], figures["converged"]) == (30, 36, True)
    assert json.loads(misync(f"evaluate {output} truth.csv --json").out)["mean_deg"] < 1.5


@pytest.mark.parametrize("output", ["s.csv", "s.npz", "s.g2o"])
def test_evaluate_aligns_each_component(misync, output):
    write_graph("two.npz", problem(nx.disjoint_union(nx.complete_graph(6), nx.complete_graph(6))))
    misync(f"solve two.npz -o {output}")
    assert json.loads(misync(f"evaluate {output} two.npz --json").out)["max_deg"] < 4


def test_data_goes_to_stdout_and_messages_to_stderr(misync):
    out, err = misync("solve g.g2o --uncertainty")
    assert out.splitlines()[0] == "id,qw,qx,qy,qz,component,doubtful,sigma_deg"
    assert len(out.splitlines()) == 31
    assert "converged" in err
    assert "\r" not in err


def test_trust_figures(misync):
    solved = json.loads(misync("solve g.g2o --json --uncertainty --bound --certify --suggest 2").out)
    planned = json.loads(misync("info g.g2o --json --uncertainty --bound --certify --suggest 2").out)
    assert (solved["certified"], planned["certified"]) == (True, False)
    assert planned["stated_noise_deg"] == pytest.approx(2)
    assert 0.4 < planned["sigma_median_deg"] < solved["sigma_median_deg"] < 0.9
    assert len(solved["suggested_edges"]) == 2
    halved = json.loads(misync("info g.g2o --json --uncertainty --noise-deg 1").out)
    assert halved["sigma_median_deg"] == pytest.approx(planned["sigma_median_deg"] / 2)


def write_as(kind, path, data):
    rows = list(zip(*data.edge_index.tolist(), data.edge_rot.numpy()))
    if kind == "toro":
        text = [
            f"EDGE3 {i} {j} 1 2 3 {' '.join(map(str, Rotation.from_matrix(r).as_euler('xyz')))}" for i, j, r in rows
        ]
    elif kind == "1dsfm":
        text = [f"{i} {j} {' '.join(map(str, r.ravel()))} 1 0 0" for i, j, r in rows]
    elif kind == "redwood":
        text = [f"{i} {j} 30\n" + "".join(f"{x} {y} {z} 1\n" for x, y, z in r) + "0 0 0 1" for i, j, r in rows]
    else:
        return write_graph(path, data)
    return path.write_text("\n".join(text))


@pytest.mark.parametrize("kind", ["g2o", "csv", "npz", "toro", "1dsfm", "redwood"])
def test_denoise_keeps_the_format(misync, tmp_path, kind):
    data = problem(small_world(30, 12), outliers=0.2)
    write_as(kind, tmp_path / f"in.{kind}", data)
    misync(f"denoise in.{kind} -o clean")
    misync(f"denoise in.{kind} -o kept --drop-outliers")
    assert json.loads(misync("info clean --json").out)["format"] == kind
    assert edge_error(read_graph("clean").edge_rot, data).max() < 5
    torch.testing.assert_close(read_graph("kept").edge_rot, data.edge_rot[~data.edge_outlier])


def test_denoise_with_the_layer(misync):
    assert (
        json.loads(misync("denoise g.g2o -o clean.g2o --method layer --lmax 4 --json").out)["median_confidence"] > 0.9
    )
    assert json.loads(misync("solve clean.g2o --json").out)["rejected_edges"] == 0


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["graph", "residuals", "loss", "consensus"])
def test_plots(misync, tmp_path, kind, dim):
    misync(f"generate -o p.csv --nodes 20 --dim {dim}")
    misync(f"plot p.csv --kind {kind} --lmax 2 -o p.png")
    assert (tmp_path / "p.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve absent.g2o", "absent.g2o: cannot be read"),
        ("solve truth.csv", "no pose edges"),
        ("solve g.g2o -o s.xlsx", "cannot tell the format"),
        ("solve g.g2o -o nowhere/s.csv", "folder does not exist"),
        ("solve g.g2o -o ./g.g2o", "is the input"),
        ("denoise g.g2o -o g.g2o", "is the input"),
        ("plot g.g2o --kind consensus --edge 999 -o p.png", "no edge 999"),
    ],
)
def test_errors_are_one_line(misync, tmp_path, line, message):
    before = (tmp_path / "g.g2o").read_bytes()
    out, err = misync(line, 1)
    assert (out, len(err.splitlines())) == ("", 1)
    assert message in err
    assert (tmp_path / "g.g2o").read_bytes() == before


def test_pure_noise_has_its_own_status(misync):
    misync("generate -o noise.csv --outliers 1 --nodes 20")
    assert "do not rely" in misync("solve noise.csv -o s.csv --lmax 1", 3).err


@pytest.mark.parametrize("name", ["parking-garage.g2o", "intel.g2o", "odd/no_vertices.g2o", "odd/toro_2d_equiv.graph"])
def test_public_files_solve(misync, name):
    assert json.loads(misync(f"solve {public_data('files/' + name)} -o s.g2o --json").out)["rejected_edges"] == 0


def test_an_ambiguous_answer_is_said_to_be_so(tmp_path, capsys):
    data = lap(0)
    write_graph(tmp_path / "clean.csv", data)
    data.edge_rot[30] = data.edge_rot[30] @ turns([1.5])[0]
    write_graph(tmp_path / "cut.csv", data)
    for name, warned in (("clean.csv", False), ("cut.csv", True)):
        assert main(["solve", str(tmp_path / name), "-o", str(tmp_path / "out.csv")]) == 0
        message = capsys.readouterr().err
        assert ("is ambiguous" in message and "--trust-odometry" in message) == warned


def test_a_graph_without_a_usable_edge_has_not_converged(misync, tmp_path):
    (tmp_path / "zero.csv").write_text("i,j,angle_deg,weight\n0,1,10,0\n1,2,10,0\n")
    assert "no edge is usable" in misync("solve zero.csv", 3).err


def test_the_summary_tells_of_translations(misync):
    write_graph("corridors.g2o", corridors(2))
    figures = json.loads(misync("solve corridors.g2o --json").out)
    assert figures["rejected_edges"] == figures["rejected_for_translation"] == 4
    assert figures["median_translation_residual"] < figures["max_translation_residual"] < 0.1


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
def test_too_large_a_job_under_a_ulimit_gets_one_line(tmp_path):
    write_graph(tmp_path / "big.npz", problem(torch.randint(5000, (2, 300_000), generator=rng()), dim=2))
    code = "import sys, psutil, torch_misync.cli.solve; from torch_misync.cli import main; me = psutil.Process()\n"
    code += "me.rlimit(psutil.RLIMIT_AS, (me.memory_info().vms + 250_000_000,) * 2); sys.exit(main(sys.argv[1:]))"
    command = [sys.executable, "-c", code, "solve", tmp_path / "big.npz", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1) and "memory" in done.stderr


def test_solving_a_file_loads_neither_pyg_nor_the_compiler(misync):
    code = "import sys; from torch_misync.cli import main; assert main(['solve', 'g.g2o', '-o', 's.g2o']) == 0\n"
    code += "assert not {'torch_geometric', 'torch._dynamo', 'e3nn', 'networkx'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_a_terminal_is_told_the_stage_and_ctrl_c_stops_cleanly(misync, monkeypatch):
    stages = []

    def interrupt_in_the_moves(bar, stage, refresh):
        stages.append(stage)
        if "moving" in stage:
            raise KeyboardInterrupt

    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(tqdm, "set_postfix_str", interrupt_in_the_moves)
    assert "Traceback" not in misync("solve g.g2o -o s.csv --effort thorough", 130).err
    assert stages == ["rating the edges", "moving nodes, round 1"] and not os.path.exists("s.csv")
