"""The stated problems, solved by CVXPY."""

import cvxpy as cp
import numpy as np

from tests import naive


def minimiser(shape, lam, p, prior, transform="fft", near=None, matrix=None, measured=None):
    """argmin λR(X)^p + ½‖X − near‖², subject to matrix · vec(X) = measured."""
    x = cp.Variable(int(np.prod(shape)))
    if prior == "sparse":
        norm = cp.norm1(x)
    else:
        L, rho = naive.kronecker(transform, shape[2:])
        tubes = cp.reshape(x, (shape[0] * shape[1], len(L)), order="C")
        norm = 0
        for row in L:
            re, im = (
                cp.reshape(tubes @ part, shape[:2], order="C") for part in (row.real, row.imag)
            )
            norm += cp.normNuc(cp.bmat([[re, -im], [im, re]])) / (2 * rho)
    centre = 0 if near is None else near.ravel()
    objective = cp.Minimize(lam * cp.power(norm, p) + cp.sum_squares(x - centre) / 2)
    constraints = [] if matrix is None else [matrix @ x == measured.ravel()]
    cp.Problem(objective, constraints).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return x.value.reshape(shape)


def as_matrix(function, shape):
    """The matrix of a linear map on tensors of this shape."""
    units = np.eye(int(np.prod(shape))).reshape(-1, *shape)
    return np.stack([function(unit).ravel() for unit in units], axis=1)
