import pytest
import torch

from torch_misync import InputError
from torch_misync.linalg import memory


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/pod/job", {"pod/memory.max": "1000000000", "pod/job/memory.max": "max"}),
        ("5:cpu:/other\n4:memory:/hidden", {"memory/memory.limit_in_bytes": "1000000000"}),
    ],
    ids=["v2", "v1"],
)
def test_a_containers_limit_counts(tmp_path, monkeypatch, membership, limits):
    for name, text in (limits | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    assert memory.fits_in_memory(4e8, torch.device("cpu"))
    with pytest.raises(InputError, match=r"over the 0\.50 GB"):
        memory.require_memory(6e8, torch.device("cpu"), "this", "do less")
