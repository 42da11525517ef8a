import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real footage, which is other people's and not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("L1PK_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real footage is absent: set L1PK_DATA to its folder")
    return folder
