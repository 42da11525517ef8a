import numpy as np
import pytest


@pytest.fixture
def x():
    return np.random.default_rng(0).normal(size=(10, 4, 5))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"
