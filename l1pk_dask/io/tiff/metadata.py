"""Pixel sizes, colour maps and channel names of a TIFF, as JSON values."""

from __future__ import annotations

import base64
from typing import Any
from xml.etree import ElementTree

import numpy as np

# How each format spells a length, as the unit's symbol and its size in micrometres.
MICRONS = {"m": 1e6, "cm": 1e4, "mm": 1e3, "µm": 1.0, "nm": 1e-3, "Å": 1e-4, "in": 25400.0}
OME_SIZES = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}

_SYMBOLS = dict.fromkeys(("um", "micron", "microns", "\\u00B5m", "μm"), "µm")
_SYMBOLS |= {"inch": "in", "sec": "s", "msec": "ms", "pixel": "", "pixels": ""}
_RESOLUTION_UNITS = {2: "in", 3: "cm", 4: "mm", 5: "µm"}
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_OME_CHANNEL = ("Name", "Color", "Fluor", "EmissionWavelength", "ExcitationWavelength")


def describe(file: Any, series: Any) -> dict[str, Any]:
    """Return what writing a TIFF of the same kind needs."""
    page = series.keyframe
    facts: dict[str, Any] = {"flavour": series.kind, "big": file.is_bigtiff}
    facts["inverted"] = page.photometric == 0
    if page.colormap is not None:
        facts["colormap"] = packed(page.colormap)
    unit = _RESOLUTION_UNITS.get(page.resolutionunit, "") if 282 in page.tags else ""
    spacing = {}
    if series.kind == "imagej":
        notes = {k: v for k, v in file.imagej_metadata.items() if k not in _IMAGEJ_LAYOUT}
        facts["imagej"] = {name: packed(value) for name, value in notes.items()}
        unit = _symbol(notes.get("unit", unit))
        if "spacing" in notes:
            spacing["Z"] = [notes["spacing"], _symbol(notes.get("zunit", unit))]
        if "finterval" in notes:
            spacing["T"] = [notes["finterval"], _symbol(notes.get("tunit", "s"))]
    for axis, dots in zip("XY", page.resolution, strict=True):
        if dots > 0 and (unit or dots != 1):
            spacing[axis] = [1 / dots, unit]
    if series.kind == "ome":
        spacing = _ome(file.ome_metadata, file.series.index(series), facts) or spacing
    metadata = {"tiff": facts, "spacing": spacing, "lossy": page.compression in (6, 7)}
    if 34675 in page.tags and page.photometric != 5:
        metadata["icc"] = base64.b64encode(page.tags[34675].value).decode()
    return metadata


def _symbol(unit: Any) -> str:
    return _SYMBOLS.get(str(unit), str(unit))


def _ome(xml: str, index: int, facts: dict[str, Any]) -> dict[str, list[Any]]:
    images = ElementTree.fromstring(xml).findall("{*}Image")
    image = images[min(index, len(images) - 1)]
    pixels = image.findall("{*}Pixels")[0]
    channels = pixels.findall("{*}Channel")
    facts["name"] = image.get("Name")
    facts["channels"] = {
        name: [channel.get(name) for channel in channels]
        for stem in _OME_CHANNEL
        for name in (stem, f"{stem}Unit")
        if channels and all(name in channel.attrib for channel in channels)
    }
    return {
        axis: [float(pixels.attrib[name]), pixels.get(f"{name}Unit", "s" if axis == "T" else "µm")]
        for axis, name in OME_SIZES.items()
        if name in pixels.attrib
    }


def packed(value: Any) -> Any:
    """Make arrays and bytes fit JSON."""
    if isinstance(value, bytes):
        return {"bytes": base64.b64encode(value).decode()}
    if isinstance(value, np.ndarray):
        return {"dtype": value.dtype.str, "shape": value.shape, **packed(value.tobytes())}
    return [packed(entry) for entry in value] if isinstance(value, list | tuple) else value


def unpacked(value: Any) -> Any:
    """Undo `packed`."""
    if isinstance(value, dict) and "bytes" in value:
        data = base64.b64decode(value["bytes"])
        return (
            np.frombuffer(data, value["dtype"]).reshape(value["shape"])
            if "dtype" in value
            else data
        )
    return [unpacked(entry) for entry in value] if isinstance(value, list) else value
