import re
from pathlib import Path

import numpy as np
import pytest
import zarr

import l1pk_dask
from tests.cli.scenes import snapshot


@pytest.fixture
def system(l1pk):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((12, 30, 8))
    X = rng.standard_normal((30, 2, 8)) * (rng.random((30, 2, 8)) < 0.04)
    B = np.fft.irfft(np.einsum("ijk,jlk->ilk", np.fft.rfft(A), np.fft.rfft(X)))
    np.save("A.npy", A)
    zarr.create_array("B.zarr", data=B, chunks=(5, 1, 8))
    return A, B, X


def test_a_sparse_tensor_is_recovered(l1pk, system):
    found = l1pk("solve A.npy B.zarr X.zarr --json").json
    np.testing.assert_allclose(zarr.open_array("X.zarr")[...], system[2], atol=1e-4)
    assert (found["converged"], found["resumed"]) == (True, False)
    assert found["residual"] <= 1e-6
    assert sorted(path.name for path in Path().iterdir()) == ["A.npy", "B.zarr", "X.zarr"]


def test_flags_reach_the_solver_and_an_unfinished_run_exits_3(l1pk, system):
    flags = "--p 2 --lam 0.01 --blocks 3 --order random --seed 4 --step-size 0.9 --momentum none"
    ran = l1pk(f"solve A.npy B.zarr X.npy {flags} --transform dct --max-iter 7 --json", status=3)
    wanted = l1pk_dask.solve(
        *system[:2], p=2, lam=0.01, blocks=3, order="random", seed=4, step_size=0.9,
        momentum=None, transform="dct", max_iter=7,
    )  # fmt: skip
    np.testing.assert_allclose(np.load("X.npy"), wanted.x, atol=1e-12)
    assert (ran.json["converged"], ran.json["iterations"]) == (False, 7)
    assert ran.json["residual"] == pytest.approx(wanted.residual)
    assert "Not converged" in ran.err


def test_a_mask_completes_a_low_rank_matrix(l1pk):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 1)) @ rng.standard_normal((1, 30))
    known = rng.random(X.shape) < 0.6
    np.savez("in.npz", known=known, seen=X * known)
    l1pk("solve in.npz::known in.npz::seen X.npy --operator mask --prior lowrank --dtype float32")
    assert np.load("X.npy").dtype == np.float32
    np.testing.assert_allclose(np.load("X.npy"), X, atol=1e-2)


def test_a_dry_run_prints_the_plan_and_changes_nothing(l1pk, system):
    before = snapshot()
    line = "solve A.npy B.zarr new/X.npy --memory 600MB --report page.html --dry-run"
    shown = [row.split()[0] for row in l1pk(line).out.splitlines()]
    assert shown[:4] == ["chunks", "tasks", "memory", "disk"]
    plan = l1pk(f"{line} --json").json["plan"]
    assert 0 < plan["memory"] <= 600e6
    assert plan["disk"] >= system[2].nbytes
    assert snapshot() == before


def test_too_little_memory_is_refused_with_a_figure_that_does(l1pk, system):
    said = l1pk("solve A.npy B.zarr X.h5 --memory 20MB --workers 2", status=2).err
    figure = int(re.search(r"--memory (\d+)MB", said)[1])
    l1pk(f"solve A.npy B.zarr X.h5 --memory {figure - 20}MB", status=2)
    l1pk(f"solve A.npy B.zarr X.h5 --memory {figure}MB")


def test_a_search_names_flags_that_give_its_best_error(l1pk, system):
    np.save("truth.npy", system[2])
    line = "search A.npy B.zarr --truth truth.npy --lam 0.001,0.5 --step-size 1 --p 1 --max-iter 6"
    trials = l1pk(f"{line} --json --report page.html").json["trials"]
    assert [trial["lam"] for trial in trials] == [0.5, 0.001]
    assert "0.001, 0.5" in Path("page.html").read_text()
    flags = l1pk(line).out.splitlines()[-1].removeprefix("Best: ")
    l1pk(f"solve A.npy B.zarr X.npy {flags} --max-iter 6", status=3)
    error = np.linalg.norm(np.load("X.npy") - system[2]) / np.linalg.norm(system[2])
    assert trials[0]["error"] == pytest.approx(error)


def test_a_search_without_a_truth_holds_rows_out(l1pk, system):
    line = "search A.npy B.zarr --lam 0.001,auto --step-size 1 --p 1"
    rows = [row.split() for row in l1pk(line).out.splitlines()]
    assert [row[0] for row in rows] == ["lam", "auto", "0.001", "Best:"]
    assert float(rows[1][3]) < 1e-3 < 0.1 < float(rows[2][3])
    assert l1pk(f"{line} --dry-run --json").json["plan"]["tasks"] == 2
