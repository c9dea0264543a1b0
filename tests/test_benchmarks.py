import re

import yaml
from helpers import ROOT, problem

from benchmarks import paper
from benchmarks.__main__ import main
from torch_misync.io import write_graph


def test_the_paper_config_is_valid():
    config = yaml.safe_load((ROOT / "configs" / "benchmarks" / "paper.yaml").read_text())
    for entry in config["experiments"]:
        experiment = paper.Experiment(**config["defaults"] | entry)
        assert {len(row) for row in experiment.published.values()} == {len(experiment.shares)}


def test_a_small_experiment_with_a_failing_peer(tmp_path, capsys, monkeypatch):
    def fail(data):
        raise RuntimeError

    monkeypatch.setattr(paper.peers, "colmap", fail)
    entry = {
        "name": "tiny",
        "nodes": 15,
        "degree": 8,
        "shares": [0.2],
        "trials": 1,
        "losses": ["cauchy"],
        "orders": [2],
    }
    (tmp_path / "tiny.yaml").write_text(yaml.dump({"defaults": {}, "experiments": [entry]}))
    main(["paper", "--config", str(tmp_path / "tiny.yaml"), "--plot", str(tmp_path / "errors.png")])
    cells = dict(re.findall(r"\| (.*?) \| (\S+)", capsys.readouterr().out))
    assert cells["COLMAP"] == "failed"
    assert float(cells["`solve`"]) < float(cells["spectral"]) / 3
    assert (tmp_path / "errors.png").exists()


def test_real_graphs_come_from_a_folder(tmp_path, capsys):
    write_graph(tmp_path / "mine.npz", problem(outliers=0.05))
    main(["real", "--data", str(tmp_path)])
    assert re.search(r"\| mine \| 1\.\d\d° / 0% \| 0 of 0 \|", capsys.readouterr().out)


def test_a_released_checkpoint_is_scored_on_public_graphs(tmp_path, capsys):
    write_graph(tmp_path / "mine.npz", problem(outliers=0.05))
    main(["learned", "--data", str(tmp_path), "--checkpoint", str(ROOT / "tests/stored/v1/trust/last.ckpt")])
    assert re.search(r"\| mine \| 1\.\d\d° / 0% \| 1\.\d\d° / 0% \|", capsys.readouterr().out)


def test_the_device_table_compares_gradients_and_reports_a_failure(capsys):
    for device in ("cpu", "meta"):
        main(["device", "--device", device, "--only", "layer, eigh"])
    first, second = re.findall(r"\| layer, eigh \|(.*)", capsys.readouterr().out)
    assert len(re.findall(r"\de[-+]\d\d", first)) == 2 and "NotImplementedError" in second
