"""The first recipe of deploy/README.md: separate processes, TLS, and only S3 in common."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import zarr
from distributed import Client, Security

from benchmarks.problems import product
from tests.runtime.servers import free_port, listening, running, s3_server, wait_until

CERTIFICATES = Path(__file__).parents[2] / "deploy" / "certificates.sh"


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs the openssl command")
def test_a_tls_cluster_solves_from_s3_to_s3(tmp_path):
    subprocess.run([CERTIFICATES, tmp_path / "tls"], check=True, capture_output=True)
    random = np.random.default_rng(0)
    A, X = random.normal(size=(8, 4, 16, 16)), random.normal(size=(4, 200, 16, 16))
    port = free_port()
    address = f"tls://127.0.0.1:{port}"
    loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"

    def machine(name):
        (home := tmp_path / name).mkdir()
        settings = {"DASK_CONFIG": str(tmp_path / "tls/dask.yaml"), "TMPDIR": str(home)}
        return {"cwd": home, "env": os.environ | settings}

    with ExitStack() as stack:
        s3 = stack.enter_context(s3_server())
        scheduler = "dask", "scheduler", "--protocol", "tls", "--port", port, *loopback
        stack.enter_context(running(*scheduler, **machine("scheduler")))
        for name in ("one", "two"):
            worker = "dask", "worker", address, "--nthreads", 1, "--memory-limit", "2GB", *loopback
            stack.enter_context(running(*worker, **machine(name)))
        zarr.create_array("s3://bucket/A.zarr", data=A)
        zarr.create_array("s3://bucket/B.zarr", data=product(A, X))
        wait_until(lambda: listening(port), "the scheduler")
        files = {"cert": "member.pem", "key": "member.key"}
        member = {f"tls_client_{kind}": str(tmp_path / "tls" / f) for kind, f in files.items()}
        security = Security(tls_ca_file=str(tmp_path / "tls/ca.pem"), **member)
        client = stack.enter_context(Client(address, security=security, set_as_default=False))
        client.wait_for_workers(2, timeout=120)

        stores = [f"s3://bucket/{name}.zarr" for name in "ABX"]
        command = [sys.executable, "-m", "l1pk_dask", "solve", *stores, "--json"]
        command += ["--scheduler", address, "--checkpoint-every", "0"]
        done = subprocess.run(command, capture_output=True, text=True, **machine("client"))
        assert done.returncode == 0, done.stderr
        assert json.loads(done.stdout)["converged"]
        assert "Unclosed" not in done.stderr
        np.testing.assert_allclose(zarr.open_array(stores[2], mode="r")[...], X, atol=1e-8)
        assert s3.ls("bucket") == [store.removeprefix("s3://") for store in stores]
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
