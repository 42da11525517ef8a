"""Real servers for tests, on loopback."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import fsspec
import pytest
import s3fs


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(*arguments, **options):
    """Run a Python module for the length of the block."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **quiet | options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def s3_server():
    """Serve S3 with one bucket, "bucket", and point this process and its children at it only."""
    port = free_port()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        with running("moto.server", "-H", "127.0.0.1", "-p", port):
            wait_until(lambda: listening(port), "the S3 server")
            s3fs.S3FileSystem.clear_instance_cache()
            system = fsspec.filesystem("s3", use_listings_cache=False)
            system.mkdir("bucket")
            yield system
            s3fs.S3FileSystem.clear_instance_cache()
