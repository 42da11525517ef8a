"""Stores that version 0.1.0 wrote. Every later version must open them, so never write them anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import l1pk_dask as l1pk
from benchmarks.problems import product
from l1pk_dask.runtime import observe

# Whole numbers, so that the inputs have the same bits on every machine.
A = (np.arange(4 * 6 * 2 * 3) ** 3 % 23 - 11.0).reshape(4, 6, 2, 3)
X = np.zeros((6, 2, 2, 3))
X[1, 0, 0, 2], X[4, 0, 1, 1], X[3, 1, 1, 0] = 3, -2, 5
B = np.rint(product(A, X)) + 0.0
SOLVE = {"p": 2, "lam": 5.0, "blocks": 2, "tol": 1e-9}

FRAMES = (np.arange(3 * 2 * 4 * 5) ** 2 % 29 + 1.0).reshape(3, 2, 4, 5)
GAIN = np.array([1, 2, 0.5, 1, 2])
DESTRIPE = {"direction": "columns", "gain": GAIN, "axes": "ZTYX"}


@pytest.fixture
def stores(tmp_path):
    return shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "stores")


def test_a_result_opens_with_zarr_and_as_an_input(stores):
    result = zarr.open_array(stores / "result", mode="r")
    assert result.attrs["l1pk"] == {"format_version": 1, "written_by": "0.1.0", "job": "solve"}
    np.testing.assert_allclose(result[...], X, atol=1e-6)
    np.testing.assert_allclose(l1pk.tprod(A, stores / "result"), B, atol=1e-5)


def test_a_solve_goes_on_from_its_checkpoint(stores):
    kept = json.loads((stores / "solve.l1pk-work/manifest.json").read_text())["values"]
    with observe() as record:
        result = l1pk.solve(A, B, **SOLVE, out=stores / "solve")
    assert record.resumed
    assert result.converged
    np.testing.assert_allclose(result.x[...], X, atol=1e-6)
    seconds = kept["history"]["seconds"]
    assert result.history.seconds[: len(seconds)].tolist() == seconds
    # Any start leads to X in the end. Only the stored Z leads there by the same way.
    whole = l1pk.solve(A, B, **SOLVE).history.residual[len(seconds)]
    assert result.history.residual[len(seconds)] == pytest.approx(whole, rel=0.1)


def test_a_restoration_goes_on_from_its_checkpoint(stores):
    done = []
    with observe(on_progress=lambda *state: done.append(state)) as record:
        result = l1pk.destripe(FRAMES * GAIN, **DESTRIPE, out=stores / "destripe")
    assert record.resumed
    assert [count for label, count, _ in done if label == "Destriping"] == [1, 2, 3]
    np.testing.assert_allclose(result[...], FRAMES)
