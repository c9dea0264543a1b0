import importlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import filelock
import psutil
import pytest
import torch
from helpers import ROOT, edge_error, problem, small_world
from torch_geometric.loader import DataLoader

from torch_misync import InputError
from torch_misync.cli import main
from torch_misync.io import write_graph
from torch_misync.io.dataset import PreprocessedDataset
from torch_misync.preprocess import cluster, task


def fill(folder, count, nodes=20):
    folder.mkdir(exist_ok=True)
    for seed in range(count):
        write_graph(folder / f"{seed:02}.npz", problem(small_world(nodes, 10, seed), outliers=0.15, seed=seed))


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*") if path.name != ".lock"}


@pytest.fixture
def run(tmp_path, capsys):
    def run(output, *options, status=0):
        assert main(["preprocess", str(tmp_path / "in"), str(tmp_path / output), "--json", *options]) == status
        out, err = capsys.readouterr()
        return json.loads(out or "{}") | {"stderr": err}

    return run


def wait_for_a_graph(folder):
    deadline = time.monotonic() + 120
    while not list(folder.glob("graphs/*.pt")):
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_mixed_files_make_one_batch_and_bad_ones_are_listed(tmp_path, run):
    fill(tmp_path / "in", 2)
    write_graph(tmp_path / "in" / "other.g2o", problem())
    (tmp_path / "in" / "bad.g2o").write_text("EDGE_SE2 0 1 0\n")
    tally = run("out", "--workers", "1", status=1)
    assert (tally["processed"], tally["failed"]) == (3, ["bad.g2o"])
    assert "bad.g2o, line 1" in tally["stderr"]
    (batch,) = DataLoader(PreprocessedDataset(tmp_path / "out"), batch_size=3)
    assert batch.source == ["00.npz", "01.npz", "other.g2o"]
    assert edge_error(batch.edge_rot, batch).nanmean() < 3
    assert all("edge_rot" in torch.load(path, weights_only=True) for path in tmp_path.glob("out/graphs/*"))


def test_changes_are_noticed(tmp_path, run):
    def counts(*options):
        tally = run("out", "--workers", "1", *options)
        return tally["processed"], tally["unchanged"], tally["removed"]

    fill(tmp_path / "in", 3)
    assert counts() == (3, 0, 0)
    assert counts() == (0, 3, 0)
    next(tmp_path.glob("out/graphs/*")).write_bytes(b"damaged")
    assert counts() == (1, 2, 0)
    write_graph(tmp_path / "in" / "00.npz", problem())
    (tmp_path / "in" / "01.npz").unlink()
    assert counts() == (1, 1, 2)
    assert counts("--method", "layer", "--lmax", "2") == (2, 0, 2)


def test_foreign_and_busy_folders_are_refused(tmp_path, run):
    fill(tmp_path / "in", 1)
    assert "holds other files" in run("in", status=1)["stderr"]
    (tmp_path / "busy").mkdir()
    with filelock.FileLock(tmp_path / "busy" / ".lock"):
        assert "another run" in run("busy", status=1)["stderr"]


def test_resuming_after_a_kill(tmp_path, run):
    fill(tmp_path / "in", 30)
    command = [sys.executable, "-m", "torch_misync", "preprocess", tmp_path / "in", tmp_path / "out", "--workers", "2"]
    with subprocess.Popen(command) as process:
        wait_for_a_graph(tmp_path / "out")
        workers = psutil.Process(process.pid).children()
        process.kill()
    with pytest.raises(InputError, match="unfinished"):
        PreprocessedDataset(tmp_path / "out")
    assert 0 < run("out", "--workers", "1")["unchanged"] < 30
    run("whole", "--workers", "1")
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")
    assert all(left.status() == psutil.STATUS_ZOMBIE for left in psutil.wait_procs(workers, 3)[1])


def test_dask_gives_the_local_output_although_a_worker_is_killed(tmp_path, run):
    fill(tmp_path / "in", 30)
    run("local", "--workers", "1")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options, silence_logs=50) as machines:
        victim, done_at_kill = next(iter(machines.workers.values())).pid, []

        def kill():
            wait_for_a_graph(tmp_path / "dask")
            os.kill(victim, signal.SIGKILL)
            done_at_kill.append(len(list(tmp_path.glob("dask/graphs/*.pt"))))

        (killer := threading.Thread(target=kill)).start()
        run("dask", "--scheduler", machines.scheduler_address)
        killer.join()
    assert done_at_kill[0] < 30
    assert contents(tmp_path / "dask") == contents(tmp_path / "local")


def test_a_data_set_of_format_version_1_still_opens():
    (data,) = PreprocessedDataset(ROOT / "tests" / "stored" / "v1" / "dataset")
    assert data.source == "graph.npz"
    assert edge_error(data.edge_rot, data).max() < 5 < edge_error(data.edge_rot_raw, data).max()


def local_cluster(workers):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    return distributed.LocalCluster(n_workers=workers, processes=False, protocol="tcp", **options)


def test_jobs_that_died_with_a_worker_are_retried_alone(tmp_path, run, monkeypatch):
    tries = []

    def die_beside_the_culprit(job):
        tries.append(job.name)
        if job.name == "01.npz" or tries.count(job.name) == 1:
            raise distributed.KilledWorker(job.name, None, 3)
        return task.process(job)

    fill(tmp_path / "in", 2)
    monkeypatch.setattr(distributed.Client, "submit", lambda _, __, job, pure: finished(die_beside_the_culprit, job))
    with local_cluster(1) as machines:
        tally = run("out", "--scheduler", machines.scheduler_address, status=1)
    assert (tally["processed"], tally["failed"]) == (1, ["01.npz"])


def finished(function, argument):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, argument)


class Uninstalled:
    """A task that only the client can load."""

    def __call__(self, job):
        raise AssertionError

    def __reduce__(self):
        return importlib.import_module, ("a_package_that_the_cluster_lacks",)


@pytest.mark.parametrize("fault", ["has no workers", "lost the Dask scheduler", "cannot load the jobs"])
def test_a_broken_cluster_gets_one_line(tmp_path, run, monkeypatch, fault):
    fill(tmp_path / "in", 1)
    with local_cluster(0) as machines:
        if "workers" in fault:
            monkeypatch.setattr(cluster, "_WORKERLESS_SECONDS", 0)
        elif "lost" in fault:
            threading.Timer(1.5, machines.close).start()
        else:
            monkeypatch.setattr(cluster, "process", Uninstalled())
        (line,) = run("out", "--scheduler", machines.scheduler_address, status=1)["stderr"].splitlines()
    assert fault in line
