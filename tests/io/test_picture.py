import struct
import zlib

import av
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps, ImageSequence

from l1pk_dask import io
from tests.io.clips import psnr, scene


def read(path):
    return io.open_source(path).read()


@pytest.mark.parametrize("samples", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_png_keeps_every_bit(tmp_path, samples, dtype):
    values = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (7, 9, *samples), dtype)
    io.write(tmp_path / "a.png", values, axes="YXS"[: values.ndim])
    np.testing.assert_array_equal(read(tmp_path / "a.png"), values, strict=True)


def test_sixteen_bit_colour_agrees_with_ffmpeg(tmp_path):
    values = scene(dtype=np.uint16)[0]
    io.write(tmp_path / "a.png", values)
    with av.open(str(tmp_path / "a.png")) as container:
        np.testing.assert_array_equal(next(container.decode()).to_ndarray(), values)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("a.bmp", scene()[0]),
        ("a.BMP", scene()[0, ..., 0]),
        ("a.gif", scene()[0, ..., 0]),
        ("a.webp", scene()[0]),
        ("a.pgm", scene()[0, ..., 0]),
        ("a.ppm", scene()[0]),
    ],
)
def test_other_lossless_pictures(tmp_path, name, values):
    io.write(tmp_path / name, values)
    with Image.open(tmp_path / name) as image:
        np.testing.assert_array_equal(image.convert("L" if values.ndim == 2 else "RGB"), values)
    np.testing.assert_array_equal(read(tmp_path / name), values)


@pytest.mark.parametrize(("magic", "shape"), [(b"P5", (2, 3)), (b"P6", (2, 3, 3))])
def test_a_cameras_counts_in_pnm_are_not_stretched(tmp_path, magic, shape):
    values = np.random.default_rng(0).integers(0, 4096, shape, np.uint16)
    (tmp_path / "a.pnm").write_bytes(magic + b"\n3 2\n4095\n" + values.astype(">u2").tobytes())
    np.testing.assert_array_equal(read(tmp_path / "a.pnm"), values, strict=True)


@pytest.mark.parametrize("transparent", [False, True])
def test_a_palette_gives_its_colours(tmp_path, transparent):
    image = Image.fromarray(scene()[0]).quantize(16)
    image.save(tmp_path / "a.png", **({"transparency": 3} if transparent else {}))
    values = read(tmp_path / "a.png")
    np.testing.assert_array_equal(values[..., :3], np.reshape(image.getpalette(), (-1, 3))[image])
    assert values.shape[2] == 3 + transparent


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png"])
def test_exif_rotation_is_applied_once(tmp_path, convert, orientation, suffix):
    exif = Image.Exif()
    exif[274], exif[271] = orientation, "Camera maker"
    Image.fromarray(scene()[0]).save(tmp_path / f"a{suffix}", exif=exif, dpi=(300, 300))
    with Image.open(tmp_path / f"a{suffix}") as image:
        expected = np.asarray(ImageOps.exif_transpose(image))
    np.testing.assert_array_equal(read(tmp_path / f"a{suffix}"), expected)
    with Image.open(convert(tmp_path / f"a{suffix}", "b.jpg")) as image:
        assert psnr(expected, np.asarray(ImageOps.exif_transpose(image))) > 40
        assert (image.getexif()[271], image.info["dpi"]) == ("Camera maker", (300, 300))


@pytest.mark.parametrize("suffix", [".gif", ".png"])
def test_an_animation_is_a_clip(tmp_path, convert, suffix):
    first, *rest = (Image.fromarray(frame) for frame in scene()[..., 0])
    durations = [40, 80, 40, 200, 50, 60]
    first.save(tmp_path / f"a{suffix}", save_all=True, append_images=rest, duration=durations)
    for path in (tmp_path / f"a{suffix}", convert(tmp_path / f"a{suffix}", f"b{suffix}")):
        np.testing.assert_array_equal(read(path), scene()[..., 0])
        with Image.open(path) as image:
            assert [frame.info["duration"] for frame in ImageSequence.Iterator(image)] == durations


def test_content_outranks_the_suffix(tmp_path):
    Image.fromarray(scene()[0]).save(tmp_path / "a.tif", "PNG")
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), scene()[0])


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp", ".gif", ".webp", ".ppm"])
def test_a_cut_off_picture_is_refused(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    io.write(path, scene()[0])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(ValueError, match="cut off"):
        read(path)


def test_a_header_that_claims_a_terabyte(tmp_path):
    io.write(tmp_path / "a.png", scene()[0])
    content = bytearray((tmp_path / "a.png").read_bytes())
    struct.pack_into(">II", content, 16, 10**6, 10**6)
    struct.pack_into(">I", content, 29, zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(ValueError, match="limit"):
        io.open_source(tmp_path / "a.png")


def test_a_folder_is_read_in_natural_order_and_keeps_its_names(tmp_path, convert):
    names = ["f1.png", "F2.PNG", "f9.bmp", "F10.tif", "f11.png", "f100.png"]
    (tmp_path / "in").mkdir()
    for name, frame in zip(names, scene(), strict=True):
        Image.fromarray(frame).save(tmp_path / "in" / name)
    for stray in ("Thumbs.db", ".DS_Store", "._f1.png", "notes.txt"):
        (tmp_path / "in" / stray).write_text("stray")
    assert io.list_clips(tmp_path / "in") is None
    np.testing.assert_array_equal(read(tmp_path / "in"), scene())
    out = convert(tmp_path / "in", "out")
    assert {path.name for path in out.iterdir()} == set(names)
    np.testing.assert_array_equal(read(out), scene())
    floats = convert(tmp_path / "in", "floats", dtype="float32")
    np.testing.assert_array_equal(tifffile.imread(floats / "f9.tif"), scene()[2])


def test_three_grey_frames_are_not_colour(tmp_path):
    io.write(tmp_path / "frames", scene(3)[..., 0])
    source = io.open_source(tmp_path / "frames")
    assert (source.axes, source.shape) == ("TYX", (3, 48, 64))


def test_frames_that_are_planar_or_stacks_of_one(tmp_path):
    first, second = scene(2)
    tifffile.imwrite(tmp_path / "0.tif", first[None], photometric="rgb")
    planes = np.moveaxis(second, -1, 0)
    tifffile.imwrite(tmp_path / "1.tif", planes, photometric="rgb", planarconfig="separate")
    assert io.list_clips(tmp_path) is None
    np.testing.assert_array_equal(read(tmp_path), scene(2))


def test_a_grey_frame_among_colour_ones(tmp_path):
    Image.fromarray(scene()[0, ..., 0]).save(tmp_path / "0.png")
    Image.fromarray(scene()[1]).save(tmp_path / "1.png")
    np.testing.assert_array_equal(read(tmp_path), [scene()[0][..., [0, 0, 0]], scene()[1]])


@pytest.mark.parametrize(
    ("odd", "fault"),
    [(np.zeros((8, 8), np.uint8), "sizes"), (np.zeros((8, 9), np.uint16), "types")],
)
def test_mixed_frames_are_refused_by_name(tmp_path, odd, fault):
    io.write(tmp_path / "1.png", np.zeros((8, 9), np.uint8))
    io.write(tmp_path / "2.png", odd)
    with pytest.raises(ValueError, match=rf"mixed {fault}: .*2\.png"):
        io.open_source(tmp_path)
