"""Write a TIFF of its input's kind: tifffile lays out the file, and the values are streamed in."""

from __future__ import annotations

import base64
import re
from typing import Any

import numpy as np
import tifffile

from l1pk_dask.io.samples import Samples
from l1pk_dask.io.target import Target
from l1pk_dask.io.tiff.metadata import MICRONS, OME_SIZES, unpacked

_CLASSIC_BYTES = 2**32 - 2**25
_PAGE_HEADER_BYTES = 256
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")
_OME_TYPES = (*_IMAGEJ_TYPES, "int8", "int32", "uint32", "float64")


def check(target: Target) -> int:
    if len(target.shape) < 2:
        raise ValueError(f"{target.path} holds pictures, and the values have one axis. Write .npy.")
    _flavour(target)
    return 8 * target.nbytes if target.dtype.kind == "b" else 0


def _axes(target: Target) -> str:
    axes = target.picture_axes
    if target.axes is None and (
        not axes or (axes.endswith("S") and target.shape[-1] not in (3, 4))
    ):
        return "Q" * (len(target.shape) - 2) + "YX"
    return axes


def _flavour(target: Target) -> tuple[str, str]:
    """Return ome, imagej or shaped, and the axes in that flavour's letters."""
    asked = re.search(r"\.ome\.\w+$", target.path, re.IGNORECASE) is not None
    flavour = "ome" if asked else target.metadata.get("tiff", {}).get("flavour")
    axes = known = _axes(target)
    if flavour is None and {*"ZT"} & {*target.metadata.get("spacing", ())}:
        flavour = "ome"
    for letter in re.sub("[TZCYXS]", "", axes):
        known = known.replace(letter, next((free for free in "ZTC" if free not in known), "?"), 1)
    colour = target.shape[-1] if known.endswith("S") else 1
    if (
        flavour == "imagej"
        and re.fullmatch("T?Z?C?YXS?", known)
        and target.dtype.name in _IMAGEJ_TYPES
        and (colour == 1 or (colour in (3, 4) and target.dtype == np.uint8))
    ):
        return "imagej", known
    if flavour in ("ome", "imagej"):
        if re.fullmatch("[TZC]*(YXS?|SYX)", known) and target.dtype.name in _OME_TYPES:
            return "ome", known
        if asked:
            raise ValueError(
                f"{target.path}: OME-TIFF cannot hold {target.dtype} with the axes {axes}. "
                "Write a plain .tif, or give other axes or another dtype."
            )
    return "shaped", axes


def _colour(target: Target, axes: str, flavour: str) -> dict[str, Any]:
    """Say outright what is colour, or tifffile takes three or four slices for it."""
    facts = target.metadata.get("tiff", {})
    samples = target.shape[axes.index("S")] if axes.endswith(("YXS", "SYX")) else 1
    options: dict[str, Any] = {
        "photometric": "miniswhite" if facts.get("inverted") else "minisblack"
    }
    if samples > 1:
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
        if samples in (3, 4):
            options["photometric"] = "rgb"
        if samples in (2, 4):
            options["extrasamples"] = ["unassalpha"]
    elif "colormap" in facts and target.like and target.like.dtype == target.dtype:
        colormap = unpacked(facts["colormap"])
        if flavour == "imagej" or colormap.shape[1] == 256**target.dtype.itemsize:
            options["colormap"] = colormap
            options["photometric"] = "palette" if target.dtype == np.uint8 else "minisblack"
    if target.metadata.get("icc"):
        options["iccprofile"] = base64.b64decode(target.metadata["icc"])
    return options


def _resolution(metadata: dict[str, Any], flavour: str) -> dict[str, Any]:
    spacing = metadata.get("spacing", {})
    if not (spacing.get("X", [0])[0] > 0 and spacing.get("Y", [0])[0] > 0):
        return (
            {"resolution": metadata["dpi"], "resolutionunit": "inch"} if "dpi" in metadata else {}
        )
    unit = spacing["X"][1]
    if flavour == "imagej" or unit not in MICRONS:
        return {"resolution": [1 / spacing[axis][0] for axis in "XY"], "resolutionunit": "none"}
    name, length = ("inch", MICRONS["in"]) if unit == "in" else ("centimeter", MICRONS["cm"])
    dots = [length / (spacing[axis][0] * MICRONS.get(spacing[axis][1], 1)) for axis in "XY"]
    return {"resolution": dots, "resolutionunit": name} if max(dots) < 2**32 else {}


def _description(target: Target, flavour: str, axes: str) -> dict[str, Any]:
    facts = target.metadata.get("tiff", {})
    if flavour == "imagej":
        return {**{name: unpacked(value) for name, value in facts["imagej"].items()}, "axes": axes}
    description: dict[str, Any] = {"axes": axes}
    if flavour == "ome":
        for axis, (size, unit) in target.metadata.get("spacing", {}).items():
            if unit and size > 0:
                description |= {OME_SIZES[axis]: size, f"{OME_SIZES[axis]}Unit": unit}
        count = target.shape[axes.index("C")] if "C" in axes else 1
        channels = {k: v for k, v in facts.get("channels", {}).items() if len(v) == count}
        description |= {"Channel": channels} if channels else {}
        description |= {"Name": facts["name"]} if facts.get("name") else {}
    return description


def write(place: str, samples: Samples) -> None:
    target = samples.target
    flavour, axes = _flavour(target)
    pages = int(np.prod(target.shape[: -3 if axes.endswith(("YXS", "SYX")) else -2]))
    large = target.nbytes + pages * _PAGE_HEADER_BYTES > _CLASSIC_BYTES
    big = large or target.suffix in (".btf", ".tf8") or target.metadata.get("tiff", {}).get("big")
    options = {
        **_colour(target, axes, flavour),
        **_resolution(target.metadata, flavour),
        "metadata": _description(target, flavour, axes),
        # ImageJ reads no BigTIFF. Its large files list the first page only.
        "truncate": large and flavour == "imagej",
    }
    kind: dict[str, Any] = {"imagej": flavour == "imagej", "ome": flavour == "ome"}
    with tifffile.TiffWriter(place, bigtiff=bool(big) and flavour != "imagej", **kind) as file:
        if target.dtype.kind == "b":
            # Bits are packed row by row, which tifffile does for a whole array only.
            bits = np.concatenate([slab.ravel() for slab in samples.slabs()])
            file.write(bits.reshape(target.shape), **options)
            return
        span = file.write(shape=target.shape, dtype=target.dtype, returnoffset=True, **options)
    assert span is not None
    with open(place, "rb+") as raw:
        raw.seek(span[0])
        for slab in samples.slabs():
            raw.write(slab.data.cast("B"))
