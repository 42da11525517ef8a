import numpy as np
import pytest
import tifffile
from skimage.metrics import structural_similarity

from l1pk_dask import metrics
from tests.cli.scenes import blurred, load_video, psnr, sharp


def test_all_four_scores_across_formats(l1pk):
    truth, result = sharp(), blurred(sharp())
    tifffile.imwrite("truth.tif", truth, photometric="rgb")
    np.save("result.npy", result)
    found = l1pk("compare truth.tif result.npy --data-range 255 --json").json
    error = np.linalg.norm(result - truth.astype(float)) / np.linalg.norm(truth)
    ssim = [structural_similarity(a, b, channel_axis=2) for a, b in zip(truth, result, strict=True)]
    assert [found[name] for name in ("relative_error", "psnr", "ssim", "fsim")] == pytest.approx(
        [error, psnr(truth, result), np.mean(ssim), metrics.fsim(truth, result)]
    )
    lines = l1pk("compare truth.tif result.npy --data-range 255").out.splitlines()
    assert [line.split()[0] for line in lines] == ["relative", "PSNR", "SSIM", "FSIM"]
    assert f"{found['psnr']:.2f} dB" in lines[1]


def test_an_infinite_psnr_is_null_in_json(l1pk):
    np.save("a.npy", sharp())
    found = l1pk("compare a.npy a.npy --json").json
    assert (found["psnr"], found["relative_error"], found["resumed"]) == (None, 0, False)
    assert "inf dB" in l1pk("compare a.npy a.npy").out


def test_a_tensor_has_frames_only_when_its_axes_are_named(l1pk):
    tensor = np.random.default_rng(0).normal(size=(9, 8, 2, 2, 2))
    np.save("a.npy", tensor)
    np.save("b.npy", tensor * 1.1)
    ran = l1pk("compare a.npy b.npy --json")
    assert (ran.json["relative_error"], ran.json["ssim"]) == (pytest.approx(0.1), None)
    assert "--axes" in ran.err
    assert 0.9 < l1pk("compare a.npy b.npy --axes YXTZP --json").json["ssim"] < 1


def test_frames_are_compared_whatever_layout_their_format_gave_them(l1pk):
    np.save("colour.npy", sharp())
    l1pk("convert colour.npy colour.ome.zarr")
    assert l1pk("compare colour.npy colour.ome.zarr --json").json["relative_error"] == 0
    np.save("grey.npy", grey := sharp()[..., 1])
    l1pk("convert grey.npy grey.mp4")
    found = l1pk("compare grey.npy grey.mp4 --data-range 255 --json --report page.html").json
    assert found["psnr"] == pytest.approx(psnr(grey, load_video("grey.mp4").mean(axis=-1)))
    l1pk("compare grey.npy colour.ome.zarr", status=2)
