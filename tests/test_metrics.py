import math

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage import data as photographs
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from l1pk_dask import metrics
from l1pk_dask.quality import passes

ALL = [metrics.relative_error, metrics.psnr, metrics.ssim, metrics.fsim]


def noisy(truth, sigma=12):
    noise = np.random.default_rng(0).normal(0, sigma, truth.shape)
    return np.clip(np.rint(truth + noise), 0, 255).astype(np.uint8)


@pytest.fixture(scope="module")
def clip():
    truth = np.stack([photographs.astronaut()[40 + k : 101 + k, 170:245] for k in range(5)])
    return truth, noisy(truth)


@given(st.lists(st.integers(1, 6), min_size=1, max_size=5), st.integers(0, 99))
def test_error_and_psnr_follow_their_definitions(shape, seed):
    truth, estimate = np.random.default_rng(seed).normal(size=(2, *shape))
    error = np.linalg.norm(estimate - truth)
    assert metrics.relative_error(truth, estimate) == pytest.approx(error / np.linalg.norm(truth))
    wanted = 10 * np.log10(truth.size * np.abs(truth).max() ** 2 / error**2)
    assert metrics.psnr(truth, estimate) == pytest.approx(wanted)


def test_psnr_of_integers_does_not_wrap(clip):
    assert metrics.psnr(*clip, 255) == pytest.approx(peak_signal_noise_ratio(*clip))
    truth, estimate = np.int8([-128, 0]), np.int8([127, 0])
    assert metrics.psnr(truth, estimate) == pytest.approx(10 * np.log10(2 * 128**2 / 255**2))


def test_ssim_is_scikit_images_averaged_over_frames(clip):
    wanted = [structural_similarity(*pair, channel_axis=-1) for pair in zip(*clip, strict=True)]
    assert metrics.ssim(*clip) == pytest.approx(np.mean(wanted), abs=1e-12)
    assert metrics.ssim(clip[0][0], clip[1][0]) == pytest.approx(wanted[0], abs=1e-12)


@pytest.mark.parametrize(
    ("names", "mode", "published"),
    [
        (("goldhill.gif", "goldhill_jpeg.gif"), "L", 0.89691),
        (("I01.BMP", "i01_01_5.bmp"), "RGB", 0.92587),
        (("I01.BMP", "i01_01_5.bmp"), "F", 0.93674),
    ],
)
def test_fsim_gives_its_authors_values(data, names, mode, published):
    pair = [np.asarray(Image.open(data / "fsim" / name).convert(mode)) for name in names]
    assert metrics.fsim(*pair, 255) == pytest.approx(published, abs=2e-5)


def test_fsim_falls_with_damage_and_sees_colour(clip):
    truth = clip[0][0]
    scores = [metrics.fsim(truth, noisy(truth, sigma)) for sigma in (0, 4, 12, 40)]
    assert scores[0] == pytest.approx(1)
    assert np.all(np.diff(scores) < 0)
    grey = np.dstack([truth @ [0.299, 0.587, 0.114]] * 3)
    assert metrics.fsim(truth, grey) < 0.99
    alpha = np.full((*truth.shape[:2], 1), 255, np.uint8)
    with_alpha = np.dstack([truth, alpha]), np.dstack([noisy(truth), alpha])
    assert metrics.fsim(*with_alpha) == pytest.approx(scores[2])


@pytest.mark.parametrize("metric", ALL)
def test_the_cut_into_blocks_changes_nothing(metric, clip, monkeypatch, tmp_path):
    whole = metric(*clip)
    monkeypatch.setattr(passes, "_BLOCK_SAMPLES", 4000)
    monkeypatch.setattr(passes, "_SSIM_TILE", 32)
    zarr.create_array(tmp_path / "estimate.zarr", data=clip[1], chunks=(2, 40, 50, 3))
    ragged = da.from_array(clip[0], chunks=((1, 4), (7, 54), 75, (1, 2)))
    assert metric(ragged, str(tmp_path / "estimate.zarr")) == pytest.approx(whole, abs=1e-12)


def test_fsim_reduces_a_large_frame_as_its_definition_does(monkeypatch):
    from scipy.signal import convolve2d

    truth = np.tile(photographs.camera(), (2, 2))[:701, :650]
    pair = truth, noisy(truth, 30)
    reduced = [convolve2d(one, np.ones((3, 3)) / 9, "same")[::3, ::3] for one in pair]
    monkeypatch.setattr(passes, "_BLOCK_SAMPLES", 100_000)
    assert metrics.fsim(*pair) == pytest.approx(metrics.fsim(*reduced, 255), abs=1e-6)


@pytest.mark.parametrize("metric", [metrics.ssim, metrics.fsim])
def test_axes_say_where_the_frames_are(metric, clip):
    turned = [one.transpose(1, 3, 2, 0)[None] for one in clip]
    assert metric(*turned, axes="PYCXT") == pytest.approx(metric(*clip))


@pytest.mark.parametrize("metric", ALL)
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_does_not_matter(metric, scale, clip):
    truth, estimate = (one[0].astype(float) for one in clip)
    assert metric(truth * scale, estimate * scale) == pytest.approx(metric(truth, estimate))


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (5, 4), (30, 30)])
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_equal_flat_and_tiny_frames_score_perfectly(shape, value):
    frame = np.full(shape, value)
    assert [metric(frame, frame) for metric in ALL] == pytest.approx([0, math.inf, 1, 1])


def test_a_truth_of_zeros_has_no_peak():
    assert metrics.relative_error([0, 0], [0, 1]) == math.inf
    assert metrics.psnr([0, 0], [1, 1], data_range=10) == pytest.approx(20)
    with pytest.raises(ValueError, match="data_range"):
        metrics.psnr([0, 0], [0, 1])


@pytest.mark.parametrize("metric", ALL)
@pytest.mark.parametrize(
    ("estimate", "cause"),
    [
        (np.ones((8, 1)), r"\(8, 8\).*\(8, 1\)"),
        (np.full((8, 8), np.nan), "NaN"),
        (np.ones((8, 8), complex), "complex"),
        (np.ones((0, 8)), "empty"),
    ],
)
def test_bad_arrays_are_refused(metric, estimate, cause):
    with pytest.raises(ValueError, match=cause):
        metric(np.ones((8, 8)), estimate)


@pytest.mark.parametrize("data_range", [0, -1, math.nan, math.inf, "255"])
def test_a_bad_range_is_refused(data_range):
    with pytest.raises(ValueError, match="data_range"):
        metrics.psnr([1], [2], data_range)
