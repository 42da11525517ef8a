import struct

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image, ImageOps

from l1pk_dask import io
from tests.io.clips import scene


def noise(shape, dtype=np.uint8):
    return np.random.default_rng(0).integers(0, 120, shape).astype(dtype)


@pytest.mark.parametrize(
    "name", ["4D-series.ome.tif", "imagej_hyperstack.tif", "multipage_rgb.tif"]
)
def test_real_stacks_round_trip_through_zarr(data, convert, name):
    path = data / "formats" / name
    stored = convert(path, "a.zarr")
    np.testing.assert_array_equal(zarr.open_array(stored)[...], tifffile.imread(path), strict=True)
    with tifffile.TiffFile(path) as old, tifffile.TiffFile(convert(stored, "b.tif")) as new:
        np.testing.assert_array_equal(new.asarray(), old.asarray(), strict=True)
        assert (new.series[0].axes, new.series[0].kind) == (old.series[0].axes, old.series[0].kind)
        np.testing.assert_array_equal(new.pages[0].colormap, old.pages[0].colormap)
        for key in ("LUTs", "Info", "Ranges", "Labels"):
            np.testing.assert_equal(*((f.imagej_metadata or {}).get(key) for f in (new, old)))


@pytest.mark.parametrize("shape", [(3, 8, 9), (4, 8, 9), (2, 3, 8, 9), (5, 8, 3), (1, 8, 1)])
def test_grey_slices_are_not_colour(tmp_path, shape):
    axes = "TZYX"[-len(shape) :]
    io.write(tmp_path / "a.tif", noise(shape), axes=axes)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.pages[0].samplesperpixel, file.series[0].axes) == (1, axes)
    np.testing.assert_array_equal(io.open_source(tmp_path / "a.tif").read(), noise(shape))


@pytest.mark.parametrize("compression", ["lzw", "zlib", "packbits", "jpeg", "zstd"])
@pytest.mark.parametrize("tile", [None, (16, 16)])
def test_compressed_pages(tmp_path, compression, tile):
    tifffile.imwrite(tmp_path / "a.tif", scene(), compression=compression, tile=tile, bigtiff=True)
    np.testing.assert_array_equal(
        io.open_source(tmp_path / "a.tif").read(), tifffile.imread(tmp_path / "a.tif")
    )


def test_pages_written_one_by_one_are_one_stack(tmp_path):
    values = noise((3, 8, 9), np.uint16)
    for page in values:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True, byteorder=">")
    source = io.open_source(tmp_path / "a.tif")
    assert source.axes == "IYX"
    np.testing.assert_array_equal(source.read(), values, strict=True)


def test_pages_of_mixed_sizes_are_listed(tmp_path):
    for shape in ((8, 9), (6, 7)):
        tifffile.imwrite(tmp_path / "a.tif", noise(shape), append=True)
    with pytest.raises(ValueError, match=r"mixed sizes.*8×9.*6×7"):
        io.open_source(tmp_path / "a.tif")
    assert io.open_source(f"{tmp_path}/a.tif::1").shape == (6, 7)


def test_a_thumbnail_is_passed_over(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(noise((40, 50)), metadata=None)
        file.write(noise((7, 9)), subfiletype=1, metadata=None)
    assert io.open_source(tmp_path / "a.tif").shape == (40, 50)


def test_ome_keeps_pixel_sizes_and_channels(tmp_path, convert):
    sizes = {
        "PhysicalSizeX": 0.25,
        "PhysicalSizeY": 0.5,
        "PhysicalSizeZ": 2.0,
        "TimeIncrement": 3.0,
    }
    notes = {"axes": "TCZYX", "Channel": {"Name": ["DAPI", "Grün"]}, **sizes}
    values = noise((2, 2, 3, 8, 9), np.uint16)
    tifffile.imwrite(tmp_path / "a.ome.tif", values, metadata=notes, photometric="minisblack")
    for start in (tmp_path / "a.ome.tif", convert(tmp_path / "a.ome.tif", "a.ome.zarr")):
        with tifffile.TiffFile(convert(start, "b.tif", overwrite=True)) as file:
            pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
            np.testing.assert_array_equal(file.asarray(), values)
        assert {name: pixels[name] for name in sizes} == sizes
        assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI", "Grün"]


def test_an_ome_set_of_several_files(tmp_path):
    values, planes = noise((2, 8, 9)), ""
    for z in range(2):
        planes += f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        planes += f'<UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
    for z in range(2):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{z}"><Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint8" '
            f'SizeX="9" SizeY="8" SizeZ="2" SizeC="1" SizeT="1">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", values[z], description=xml, metadata=None)
    np.testing.assert_array_equal(io.open_source(tmp_path / "0.ome.tif").read(), values)
    (tmp_path / "1.ome.tif").unlink()
    with pytest.raises(ValueError, match="cannot be read"):
        io.open_source(tmp_path / "0.ome.tif").read()


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_imagej_keeps_pixel_sizes_and_colour_map(tmp_path, convert, dtype):
    colormap = np.random.default_rng(1).integers(0, 65536, (3, 256), np.uint16)
    notes = {"axes": "TZYX", "unit": "um", "spacing": 1.5, "finterval": 0.2}
    values, path = noise((2, 3, 8, 9), dtype), tmp_path / "a.tif"
    tifffile.imwrite(
        path, values, imagej=True, resolution=(4, 2), metadata=notes, colormap=colormap
    )
    with tifffile.TiffFile(convert(path, "b.tif")) as file:
        np.testing.assert_array_equal(file.asarray(), values)
        np.testing.assert_array_equal(file.pages[0].colormap, colormap)
        assert file.pages[0].resolution == (4, 2)
        assert {**file.imagej_metadata, "axes": file.series[0].axes}.items() >= notes.items()
    # ImageJ has no float64, so OME carries the axes and sizes on.
    with tifffile.TiffFile(convert(path, "c.tif", dtype="float64")) as file:
        assert 'PhysicalSizeX="0.25"' in file.ome_metadata
        assert file.series[0].axes == "TZYX"


def test_imagej_with_one_listed_page(tmp_path):
    values = noise((5, 8, 9))
    tifffile.imwrite(tmp_path / "a.tif", values, imagej=True, truncate=True)
    np.testing.assert_array_equal(io.open_source(tmp_path / "a.tif").read(), values)


def test_a_plain_resolution_is_kept(tmp_path, convert):
    tifffile.imwrite(
        tmp_path / "a.tif", noise((8, 9)), resolution=(300, 150), resolutionunit="inch"
    )
    with tifffile.TiffFile(convert(tmp_path / "a.tif", "b.tif")) as file:
        assert (file.pages[0].resolution, file.pages[0].resolutionunit) == ((300, 150), 2)


@pytest.mark.parametrize("mode", ["P", "CMYK", "RGB"])
@pytest.mark.parametrize("orientation", [1, 6, 7])
def test_a_lone_picture_is_read_as_shown(tmp_path, mode, orientation):
    Image.fromarray(scene()[0]).convert(mode).save(tmp_path / "a.tif", tiffinfo={274: orientation})
    with open(tmp_path / "a.tif", "rb") as file, Image.open(file) as image:
        expected = np.asarray(ImageOps.exif_transpose(image).convert("RGB"))
    np.testing.assert_array_equal(io.open_source(tmp_path / "a.tif").read(), expected)


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"ome": True}, {"compression": "lzw"}, {"metadata": None}]
)
@pytest.mark.parametrize("share", [0.001, 0.5, 0.9])
def test_a_cut_off_stack_is_refused(tmp_path, options, share):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise((9, 30, 30)), **options)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    try:
        values = io.open_source(path).read()
    except ValueError as error:
        assert "cut off" in str(error)  # noqa: PT017
    else:
        # Only the list of later pages is lost, which the first page makes up for.
        assert share == 0.9
        np.testing.assert_array_equal(values, noise((9, 30, 30)))


def test_a_header_that_claims_a_terabyte(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise((8, 9)), metadata=None)
    with tifffile.TiffFile(path) as file:
        places = [file.pages[0].tags[code].valueoffset for code in (256, 257, 278)]
    content = bytearray(path.read_bytes())
    for place in places:
        struct.pack_into("<I", content, place, 10**6)
    path.write_bytes(content)
    with pytest.raises(ValueError, match="limit"):
        io.open_source(path)
