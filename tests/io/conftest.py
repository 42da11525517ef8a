import pytest

from l1pk_dask import io
from l1pk_dask.runtime import parse_memory, working_memory


@pytest.fixture
def convert(tmp_path):
    """Read a file and write it under another name, as a job does."""

    def run(path, name, memory=None, **options):
        source = io.open_source(path)
        values = source.load(tmp_path / "scratch", memory)
        io.write(f"{tmp_path}/{name}", values, like=source, memory=memory, **options)
        return tmp_path / name

    return run


@pytest.fixture(scope="session")
def tight():
    """A bound that leaves 60 MB for arrays."""
    return parse_memory("1GB") - working_memory("1GB") + 60 * 10**6
