import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

from l1pk_dask.runtime import observe
from l1pk_dask.runtime.folder import RemoteFolder
from tests.runtime.servers import s3_server
from tests.runtime.test_recovery import SIGNALLED
from tests.runtime.toy import expected, relax


@pytest.fixture(scope="module")
def s3():
    with s3_server() as system:
        yield system


def test_input_scratch_and_result_live_in_the_store(s3, x):
    zarr.create_array("s3://bucket/a/x.zarr", data=x, chunks=(4, 4, 5))
    out = "s3://bucket/a/out.zarr"

    def intrude(job, number):
        with pytest.raises(ValueError, match="Another run"):
            relax(x, out=out)

    result = relax("s3://bucket/a/x.zarr", 2, out=out, on_disk=True, after=intrude)
    np.testing.assert_allclose(result[...], expected(x, 2))
    assert s3.ls("bucket/a") == ["bucket/a/out.zarr", "bucket/a/x.zarr"]


def test_the_lease_of_a_killed_run_does_not_block_the_next(s3, x):
    out = "s3://bucket/b/out.zarr"
    command = [sys.executable, "-c", SIGNALLED, out, "9", "0"]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -9
    assert s3.exists(f"{out}.l1pk-work/lease.json")
    with observe() as record:
        np.testing.assert_allclose(relax(x, out=out)[...], expected(x))
    assert record.resumed


def test_a_half_copied_result_does_not_open_and_is_completed(s3, x, monkeypatch):
    out, write = "s3://bucket/c/out.zarr", RemoteFolder.write
    zarr.create_array(out, data=np.arange(3))
    s3.pipe_file(f"{out}2/neighbour", b"kept")

    def fail_at_the_metadata(folder, name, *args, **options):
        if name == "zarr.json":
            raise ConnectionError
        write(folder, name, *args, **options)

    with monkeypatch.context() as patch:
        patch.setattr(RemoteFolder, "write", fail_at_the_metadata)
        with pytest.raises(ConnectionError):
            relax(x, 1, out=out, overwrite=True)
    assert s3.exists(f"{out}/c.0.0.0")
    with pytest.raises(FileNotFoundError):
        zarr.open_array(out, mode="r")
    np.testing.assert_allclose(relax(x, 1, out=out, overwrite=True)[...], expected(x, 1))
    assert not s3.exists(f"{out}/c/0")
    assert s3.ls("bucket/c") == ["bucket/c/out.zarr", "bucket/c/out.zarr2"]


def test_places_that_cannot_take_a_result_are_refused(s3, x):
    zarr.create_array("s3://bucket/d/x.zarr", data=x)
    s3.pipe_file("bucket/d/notes/a.txt", b"mine")
    for out, cause in [
        ("s3://bucket", "overlaps the input"),
        ("s3://bucket/d/x.zarr/", "overlaps the input"),
        ("s3://another", "whole bucket"),
        ("s3://absent/out.zarr", "bucket exists"),
        ("s3://bucket/d/notes", "not a zarr store"),
        ("s3://bucket/d/notes/a.txt", "is a file"),
        ("s3://bucket/d/*", "holds \\*"),
    ]:
        with pytest.raises(ValueError, match=cause):
            relax("s3://bucket/d/x.zarr", out=out, overwrite=True)
    assert s3.ls("") == ["bucket"]
