"""The promises of the runtime, held against the real jobs."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import zarr

import l1pk_dask as l1pk
from benchmarks.measure import L1PK, run_measured
from benchmarks.problems import CASES, product, relative_error
from l1pk_dask.cli import main
from l1pk_dask.runtime import observe

SMALL = {
    "many_columns": 1 / 25,
    "many_rows": 1 / 20,
    "many_faces": 1 / 25,
    "underdetermined": 1 / 40,
    "long_clip": 1 / 48,
}


@pytest.mark.parametrize("name", CASES)
def test_measured_memory_stays_within_a_tight_plan(name, tmp_path, out, capsys):
    case = CASES[name](tmp_path, SMALL[name])
    line = [*map(str, case.arguments), "--json", "--quiet"]

    def said(*flags):
        main([*line, *flags])
        return json.loads(capsys.readouterr().out)

    refusal = said("--memory", "20MB", "--", str(out))
    assert refusal["status"] == 2
    least = int(refusal["error"].partition("at least ")[2].partition(" MB")[0])
    flags = "--memory", f"{least + 40}MB"
    plan = said(*flags, "--dry-run", "--", str(out))["plan"]
    run = run_measured([L1PK, *line, *flags, "--", out], ok=(0, 3))
    assert run.peak <= plan["memory"] <= (least + 40) * 10**6
    if (truth := case.truth) is None:
        truth = zarr.open_array(said("--", str(tmp_path / "unbounded.zarr"))["output"])
    assert relative_error(truth, out) < 1e-4


def sparse_system():
    random = np.random.default_rng(0)
    A = random.normal(size=(8, 12, 4, 3))
    return A, product(A, random.normal(size=(12, 5, 4, 3)) * (random.random((12, 5, 4, 3)) < 0.1))


def stop_soon(label, done, total):
    if label == "Solving" and done / total > 0.2:
        raise KeyboardInterrupt


def interrupted(*arrays, **options):
    with observe(on_progress=stop_soon), suppress(KeyboardInterrupt):
        l1pk.solve(*arrays, **options)
    assert not options["out"].exists()


FIXED = {"p": 2, "lam": 1e-3, "blocks": 4, "order": "random", "tol": 0, "max_iter": 100}


@pytest.mark.parametrize(
    "options", [{}, {"lam": None}, {"parallel_blocks": 2}, {"as_published": True}], ids=str
)
def test_a_resumed_solve_takes_the_same_steps(out, options):
    A, B = sparse_system()
    whole = l1pk.solve(A, B, **FIXED | options)
    interrupted(A, B, out=out, **FIXED | options)
    with observe() as record:
        resumed = l1pk.solve(A, B, out=out, **FIXED | options)
    assert record.resumed
    np.testing.assert_allclose(resumed.x[...], whole.x, rtol=0, atol=1e-12)
    np.testing.assert_allclose(resumed.history.residual, whole.history.residual)


def test_every_input_and_parameter_guards_a_solves_checkpoint(out):
    A, B = sparse_system()
    interrupted(A, B, out=out, **FIXED)
    manifest = Path(f"{out}.l1pk-work/manifest.json").read_bytes()
    nudged = {name: array.copy() for name, array in (("A", A), ("B", B))}
    for array in nudged.values():
        array[-1, -1, -1, -1] = np.nextafter(array[-1, -1, -1, -1], 0)
    changes = {
        **nudged,
        "prior": "lowrank",
        "p": 3,
        "lam": 1.001e-3,
        "transform": "dct",
        "order": "cyclic",
        "blocks": [[0, 2], [1, 3], [4, 5], [6, 7]],
        "step_size": 0.5,
        "momentum": None,
        "parallel_blocks": 2,
        "noise": 0.1,
        "tol": 1e-9,
        "max_iter": 101,
        "seed": 1,
        "as_published": True,
    }
    for name, value in changes.items():
        with pytest.raises(ValueError, match=f"cannot be used: (the content of )?{name} "):
            l1pk.solve(**{"A": A, "B": B, **FIXED, name: value}, out=out)
    assert Path(f"{out}.l1pk-work/manifest.json").read_bytes() == manifest


def stop_after_a_tile(label, done, total):
    if label in ("Deblurring", "Destriping", "Inpainting") and done:
        raise KeyboardInterrupt


SHAPE = (3, 2, 24, 32)
BOX, MASK = np.full((3, 3), 1 / 9), np.arange(24 * 32).reshape(24, 32) % 7 == 0


@pytest.mark.parametrize(
    ("job", "given", "changes"),
    [
        ("deblur", {"psf": BOX}, {"psf": np.eye(3) / 3, "noise": 2.0, "mode": "full"}),
        ("destripe", {}, {"direction": "rows", "gain": np.full(32, 1.1)}),
        ("inpaint", {"missing": MASK}, {"missing": ~MASK, "axes": "TZYX"}),
    ],
    ids=["deblur", "destripe", "inpaint"],
)
def test_a_restoration_goes_on_only_with_the_same_call(out, job, given, changes):
    random = np.random.default_rng(0)
    frames = random.normal(size=SHAPE).cumsum(2).cumsum(3) + random.normal(0, 9, SHAPE[3])
    restore, call = getattr(l1pk, job), {"frames": frames, "axes": "ZTYX", **given}
    with observe(on_progress=stop_after_a_tile), pytest.raises(KeyboardInterrupt):
        restore(**call, out=out)
    for name, value in {"frames": frames[::-1], **changes}.items():
        with pytest.raises(ValueError, match="cannot be used"):
            restore(**call | {name: value}, out=out)
    with observe() as record:
        result = restore(**call, out=out)
    assert record.resumed
    np.testing.assert_array_equal(result[...], restore(**call))
