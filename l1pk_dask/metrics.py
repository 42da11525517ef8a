"""How close an estimate is to the truth.

Each metric takes NumPy, zarr or Dask arrays, or zarr paths, and works through them block by block,
on the active Dask cluster if there is one. NaN and infinity are refused.
"""

from __future__ import annotations

from typing import Any

from l1pk_dask.quality.scores import score

__all__ = ["fsim", "psnr", "relative_error", "ssim"]


def relative_error(truth: Any, estimate: Any, *, memory: int | str | None = None) -> float:
    """The error's Frobenius norm over the truth's.

    Parameters
    ----------
    truth, estimate : array_like
        Tensors of one shape.
    memory : int or str, optional
        The most that a process may hold, in bytes or as "2GB".

    Returns
    -------
    float
        0 if the two are equal; infinity if only the truth is all zeros.

    Examples
    --------
    >>> relative_error([3, 4], [3, 5])
    0.2
    """
    return score(truth, estimate, ["relative_error"], memory=memory)["relative_error"]


def psnr(
    truth: Any, estimate: Any, data_range: float | None = None, *, memory: int | str | None = None
) -> float:
    """The peak signal-to-noise ratio in dB, from the mean squared error of the whole tensor.

    Parameters
    ----------
    truth, estimate : array_like
        Tensors of one shape.
    data_range : float, optional
        The peak. By default it is the truth's largest magnitude, as in the paper.
    memory : int or str, optional
        The most that a process may hold, in bytes or as "2GB".

    Returns
    -------
    float
        Infinity if the two are equal.

    Examples
    --------
    >>> round(psnr([0, 100], [1, 99]), 2)
    40.0
    >>> round(psnr([0, 100], [1, 99], data_range=255), 2)
    48.13
    """
    return score(truth, estimate, ["psnr"], data_range, memory=memory)["psnr"]


def ssim(
    truth: Any,
    estimate: Any,
    data_range: float | None = None,
    *,
    axes: str | None = None,
    memory: int | str | None = None,
) -> float:
    """The structural similarity index, averaged over frames and channels.

    It equals scikit-image's with that library's defaults: a uniform window of 7×7 pixels. For a
    smaller frame, the window is the largest odd one that fits.

    Parameters
    ----------
    truth, estimate : array_like
        Frames of one shape.
    data_range : float, optional
        The value of white. By default 255 for a uint8 truth, else its largest magnitude.
    axes : str, optional
        One letter an axis, as for `deblur`.
    memory : int or str, optional
        The most that a process may hold, in bytes or as "2GB".

    Returns
    -------
    float
        From -1 to 1, which means equal.

    Examples
    --------
    >>> from skimage.data import camera
    >>> ssim(camera(), camera())
    1.0
    >>> round(ssim(camera(), camera() // 32 * 32), 2)
    0.69
    """
    return score(truth, estimate, ["ssim"], data_range, axes=axes, memory=memory)["ssim"]


def fsim(
    truth: Any,
    estimate: Any,
    data_range: float | None = None,
    *,
    axes: str | None = None,
    memory: int | str | None = None,
) -> float:
    """The feature similarity index of Zhang, Zhang, Mou and Zhang (2011), averaged over frames.

    Colour frames get its colour form, FSIMc, with alpha left out.

    Parameters
    ----------
    truth, estimate : array_like
        Frames of one shape.
    data_range : float, optional
        The value of white. By default 255 for a uint8 truth, else its largest magnitude.
    axes : str, optional
        One letter an axis, as for `deblur`.
    memory : int or str, optional
        The most that a process may hold, in bytes or as "2GB".

    Returns
    -------
    float
        From 0 to 1, which means equal.

    Examples
    --------
    >>> from skimage.data import astronaut
    >>> round(fsim(astronaut(), astronaut() // 32 * 32), 2)
    0.95
    """
    return score(truth, estimate, ["fsim"], data_range, axes=axes, memory=memory)["fsim"]
