"""Frames beside each other, each under its caption."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_NARROWEST, _GAP, _CAPTION = 300, 12, 40


def draw_side_by_side(panels: Mapping[str, np.ndarray]) -> Image.Image:
    """Draw uint8 frames of one shape, (rows, columns, 1 or 3). Small ones are enlarged."""
    rows, columns = next(iter(panels.values())).shape[:2]
    zoom = -(-_NARROWEST // columns)
    width, height = columns * zoom, rows * zoom
    size = len(panels) * (width + _GAP) + _GAP, _CAPTION + height + _GAP
    sheet = Image.new("RGB", size, "#1b2330")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(17)
    for place, (caption, frame) in enumerate(panels.items()):
        left = _GAP + place * (width + _GAP)
        picture = Image.fromarray(frame if frame.shape[-1] == 3 else frame[..., 0])
        sheet.paste(picture.resize((width, height), Image.Resampling.NEAREST), (left, _CAPTION))
        pen.text((left + width / 2, _CAPTION / 2 + 1), caption, "white", font, anchor="mm")
    return sheet
