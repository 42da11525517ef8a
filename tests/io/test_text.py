import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image

from l1pk_dask import io
from l1pk_dask.io import limits
from l1pk_dask.io.text import parse

KERNEL = [[0, 0.125, 0.5], [1.5, 2, 0.25]]


@settings(max_examples=200)
@given(
    table=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e6, 1e6)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|.", "|,"]),
    style=st.sampled_from(["{:.17e}", "{:.5f}", '"{:.4f}"', " {:.6E} "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n", "\r\r\n"]),
    title=st.sampled_from(["", "Unschärfe, gemessen; 3 x 3", "# 1 2 3", "psf", "Kernel 5"]),
)
def test_a_table_is_read_however_it_was_saved(
    tmp_path_factory, table, marks, style, encoding, ending, title
):
    cells = [[style.format(value) for value in row] for row in table]
    lines = [marks[0].join(cell.replace(".", marks[1]) for cell in row) for row in cells]
    path = tmp_path_factory.getbasetemp() / "table.csv"
    path.write_bytes((ending.join([title, *lines]) + ending).encode(encoding))
    try:
        read = io.read_small(path, "kernel")
    except ValueError as error:
        # A lone column such as 1,50000 has two readings.
        assert ("ambiguous" in str(error), table.shape[1], marks[1]) == (True, 1, ",")  # noqa: PT017
    else:
        np.testing.assert_array_equal(read, [[float(c.strip('" ')) for c in row] for row in cells])


@settings(max_examples=300)
@given(
    st.text('0123456789.,;e-+ \t\n\r"[]#%x', max_size=30),
    st.sampled_from(["kernel", "gain", "mask"]),
)
def test_any_text_gives_a_table_or_a_message(content, what):
    try:
        table = parse(content, "a.txt", what)
    except ValueError as error:
        assert str(error).startswith("a.txt")  # noqa: PT017
    else:
        assert table.ndim == 2
        assert table.size


@pytest.mark.parametrize(
    "content",
    [
        "0, 0.125, 0.5\n1.5, 2, .25",
        '"0","0,125","0,5"\n"1,5","2","0,25"',
        "sep=;\n0;0,125;0,5;\n;;;\n1,5;2;0,25;\n",
        "a,b,c\n0,0.125,0.5\n1.5,2,0.25",
        ",0,1,2\n0,0,0.125,0.5\n1,1.5,2,0.25",
        '"","V1","V2","V3"\n"1",0,0.125,0.5\n"2",1.5,2,0.25',
        ",,,\n,0,0.125,0.5\n,1.5,2,0.25",
        "% MATLAB\n0 1.25D-1 50%  # note\n1.5\t2 0.25\x1a",
        "[[0, 0.125, 0.5],\n [1.5, 2, 0.25]]",
        "array([[0.   , 0.125, 0.5  ],\n       [1.5  , 2.   , 0.25 ]])",
        "```csv\n０，０．１２５，0.5\n1.5,2,0.25\n```",
        "0;0,125;5.0e-1\n1,5;2;0.25",
        "k = [0 0.125 0.5; 1.5 2 0.25];",
        "0 0.125 0.5;\n1.5 2 0.25;\n",
        "Measured\nrow,a,b,c,remark\ntop,0,0.125,0.5,good\nlow,1.5,2,0.25,not so good\n",
    ],
)
def test_forms_that_programs_write(content):
    np.testing.assert_array_equal(parse(content, "a.txt", "kernel"), KERNEL)


@pytest.mark.parametrize(
    "content",
    [
        "1,02\n0,98\n1\n",
        "1,020\n0,980\n1,000\n",
        "gain\n1.02\n0.98\n1\n",
        "1.02,0.98,1",
        "1,02;0,98;1",
        "column,gain\n0,1.02\n1,0.98\n2,1\n",
        "Spalte;Faktor\n1;1,02\n2;0,98\n3;1\n",
        '"row","gain"\n"0","1.02"\n"1","0.98"\n"2","1"\n',
        "gain,row\n1.02,1\n0.98,2\n1,3\n",
        "gain\n[-]\n1.02\n0.98\n1\n",
        "gain,remark\n1.02,hot\n0.98,cold\n1,\n",
    ],
)
def test_gains_are_one_list(tmp_path, content):
    (tmp_path / "sensor.gain").write_text(content)
    np.testing.assert_array_equal(io.read_small(tmp_path / "sensor.gain", "gain"), [1.02, 0.98, 1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,4\n", "ambiguous"),
        ("1,234;2,345\n3,456;4,567", "line 1 is ambiguous"),
        ("0,1,2\n0.1,0.2,0.1\n", "may number the columns"),
        ("0,5;0.5;1.234\n", '"1.234" may be'),
        ("1 2 3\n4 5\n", "line 2 has 2"),
        ("1,,3\n4,5,6\n", "line 1 has an empty cell"),
        ("O.1,0.2,0.3\n4,5,6\n", "line 1: 'O.1'"),
        ("0.1,abc,0.3\n4,5,6\n", "line 1: 'abc'"),
        ("1,2,3\n4,5,abc\n7,8,abc\n", "line 2: 'abc'"),
        ("1,2,n/a\n4,5,n/a\n", "line 1: 'n/a'"),
        ("1.o2\n0.98\n", "line 1: '1.o2'"),
        ("#DIV/0!\n0.98\n", "line 1: '#DIV/0!'"),
        ("N/A\n0.98\n", "line 1: 'N/A'"),
        ("1 2\n3 nan\n", "NaN"),
        ("only words\n", "no row of numbers"),
        ("\n\n", "no numbers"),
    ],
)
def test_doubtful_text_is_refused_with_its_cause(tmp_path, content, message):
    (tmp_path / "k.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        io.read_small(tmp_path / "k.csv", "kernel")


def test_the_limits(tmp_path):
    with open(tmp_path / "k.txt", "wb") as file:
        file.truncate(limits.SMALL_TEXT_BYTES + 1)
    np.lib.format.open_memmap(tmp_path / "k.npy", "w+", "u1", (2049, 2048))
    (tmp_path / "g.txt").write_text("1 " * (limits.GAIN_VALUES + 1))
    for name, what in (("k.txt", "kernel"), ("k.npy", "kernel"), ("g.txt", "gain")):
        with pytest.raises(ValueError, match="limit"):
            io.read_small(tmp_path / name, what)


@pytest.mark.parametrize("suffix", [".csv", ".txt"])
@pytest.mark.parametrize("values", [np.array([[1, 2], [3, 4]]), np.array(KERNEL) / 3])
def test_written_text_reads_back_exactly(tmp_path, suffix, values):
    io.write(tmp_path / f"a{suffix}", values)
    np.testing.assert_array_equal(io.read_small(tmp_path / f"a{suffix}", "kernel"), values)
    delimiter = "," if suffix == ".csv" else None
    np.testing.assert_array_equal(np.loadtxt(tmp_path / f"a{suffix}", delimiter=delimiter), values)


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB", "RGBA", "LA"])
@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_a_picture_is_a_mask_or_a_kernel(tmp_path, mode, suffix):
    lost = np.random.default_rng(0).random((6, 7)) < 0.3
    Image.fromarray(lost).convert("L").convert(mode).save(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(io.read_small(tmp_path / f"a{suffix}", "mask"), lost, strict=True)
    kernel = io.read_small(tmp_path / f"a{suffix}", "kernel")
    np.testing.assert_array_equal(kernel / kernel.max(), lost)


def test_jpeg_ripples_are_no_part_of_a_mask(tmp_path):
    lost = np.hypot(*np.ogrid[-20:20, -20:20]) < 9
    Image.fromarray(lost).convert("L").save(tmp_path / "a.jpg")
    np.testing.assert_array_equal(io.read_small(tmp_path / "a.jpg", "mask"), lost)


def test_a_mask_in_words(tmp_path):
    (tmp_path / "a.csv").write_text("TRUE,FALSE\nfalse,True\n")
    np.testing.assert_array_equal(io.read_small(tmp_path / "a.csv", "mask"), np.eye(2))


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize(
    ("palette", "lost"),
    [([255, 255, 255, 255, 0, 0], 1), ([0] * 6, 1), ([255, 255, 255, 0, 0, 0], 0)],
)
def test_a_palette_mask_goes_by_its_labels_if_its_colours_say_nothing(
    tmp_path, suffix, palette, lost
):
    labels = np.tri(4, 6, dtype=np.uint8)
    (image := Image.fromarray(labels)).putpalette(palette)
    image.save(path := tmp_path / f"m{suffix}")
    np.testing.assert_array_equal(io.read_small(path, "mask"), labels == lost)
