import os

import pytest
import torch

from torch_misync.cli import main

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(params=[2, 3], ids=["SO2", "SO3"])
def dim(request):
    return request.param


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["eigh", "iterative"])
def eigensolver(request):
    return request.param


@pytest.fixture(params=["auto", "torch"])
def backend(request):
    return request.param


@pytest.fixture
def misync(capsys, tmp_path, monkeypatch):
    """Run the command in a folder that holds a generated g.g2o and its truth.csv."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    run("generate -o g.g2o --truth truth.csv --nodes 30 --degree 12")
    return run
