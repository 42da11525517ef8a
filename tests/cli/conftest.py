import json
from typing import NamedTuple

import pytest

from l1pk_dask.cli import main


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def l1pk(tmp_path, monkeypatch, capfd):
    """Run the command in this process, in an empty folder. A string is split at its spaces."""
    monkeypatch.chdir(tmp_path)

    def run(line, *whole, status=0):
        capfd.readouterr()
        ran = Ran(main([*line.split(), *map(str, whole)]), *capfd.readouterr())
        assert ran.status == status, ran.err
        assert "Traceback" not in ran.err
        return ran

    return run
