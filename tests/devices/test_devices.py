import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

AVAILABLE = {
    "twin": hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    "cuda": torch.cuda.is_available(),
}


@pytest.mark.parametrize("name", AVAILABLE)
def test_a_second_device_agrees_with_the_cpu(name):
    if not AVAILABLE[name]:
        pytest.skip(f"there is no device {name}")
    run = subprocess.run([sys.executable, Path(__file__).with_name("checks.py"), name], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
