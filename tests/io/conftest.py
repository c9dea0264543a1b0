import pytest

from torch_misync import read_graph


@pytest.fixture
def read(tmp_path):
    """Read a graph from text or bytes."""

    def read(content, **options):
        (path := tmp_path / "graph").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_graph(path, **options)

    return read
