import os

import pytest
import torch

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
