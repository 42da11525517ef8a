"""Slow and obvious versions of the mathematics, written from the definitions."""

import numpy as np
import pywt
import scipy.fft


def circular_product(A, X):
    """The t-product with the FFT: a circular convolution over modes 3 to m."""
    modes = tuple(range(2, A.ndim))
    product = np.zeros((A.shape[0], *X.shape[1:]))
    for shift in np.ndindex(A.shape[2:]):
        moved = np.roll(X, shift, modes) if modes else X
        product += np.tensordot(A[(slice(None), slice(None), *shift)], moved, 1)
    return product


def wavelet_matrix(n, name):
    matrix, length = np.eye(n), n
    for _ in range(max(1, pywt.dwt_max_level(n, name))):
        length -= length % 2
        if length:
            matrix[:length] = np.vstack(pywt.dwt(matrix[:length], name, "periodization", axis=0))
        length //= 2
    return matrix


def matrices(transform, faces):
    if not isinstance(transform, str):
        return list(transform)
    if transform == "fft":
        return [np.fft.fft(np.eye(n), axis=0) for n in faces]
    if transform == "dct":
        return [scipy.fft.dct(np.eye(n), axis=0, norm="ortho") for n in faces]
    return [wavelet_matrix(n, transform[4:] or "db5") for n in faces]


def kronecker(transform, faces):
    """L as one matrix on flattened tubes, and ρ."""
    L = np.ones((1, 1))
    for matrix in matrices(transform, faces):
        L = np.kron(L, matrix)
    return L, np.linalg.norm(L[0]) ** 2


def faces_of(X, transform):
    L, _ = kronecker(transform, X.shape[2:])
    return np.einsum("fg,ijg->fij", L, X.reshape(*X.shape[:2], -1))


def tensor_of(stack, transform, faces):
    L, _ = kronecker(transform, faces)
    tensor = np.einsum("fg,gij->ijf", np.linalg.inv(L), stack)
    return tensor.real.reshape(*stack.shape[1:], *faces)


def tprod(A, X, transform="fft"):
    return tensor_of(faces_of(A, transform) @ faces_of(X, transform), transform, A.shape[2:])


def ttranspose(A, transform="fft"):
    return tensor_of(faces_of(A, transform).conj().swapaxes(1, 2), transform, A.shape[2:])


def least_norm(A, B, transform="fft"):
    stack = faces_of(A, transform)
    stack[np.abs(stack) < 1e-12 * np.abs(stack).max()] = 0
    solution = np.linalg.pinv(stack, rcond=1e-11) @ faces_of(B, transform)
    return tensor_of(solution, transform, A.shape[2:])


def nuclear_norm(X, transform="fft"):
    values = np.linalg.svd(faces_of(X, transform), compute_uv=False)
    return values.sum() / kronecker(transform, X.shape[2:])[1]


def published_prox(Z, lam, p, size=None):
    """Lemma 3.1, with g found as the root of its polynomial."""
    n, threshold = size or Z.size, lam
    if p > 1:
        polynomial = np.zeros(p)
        polynomial[0] += n * p * lam
        polynomial[-2] += 1
        polynomial[-1] -= np.abs(Z).sum()
        roots = np.roots(polynomial)
        threshold = p * lam * roots[np.abs(roots.imag) < 1e-9].real.max() ** (p - 1)
    return np.sign(Z) * np.maximum(np.abs(Z) - threshold, 0)


def published_nuclear_prox(Z, lam, p, transform="fft"):
    U, values, Vh = np.linalg.svd(faces_of(Z, transform), full_matrices=False)
    core = tensor_of(values[:, None], transform, Z.shape[2:])
    kept = faces_of(published_prox(core, lam, p, Z.size), transform)
    return tensor_of(U * kept @ Vh, transform, Z.shape[2:])


def published_iterates(A, B, blocks, prior, lam, p, momentum=None, transform="fft", t=1.0):
    """Algorithms 2 to 5: X after each of `blocks`, a sequence of row indices."""
    X = Z = last = np.zeros((A.shape[1], *B.shape[1:]))
    gamma = 1.0
    for k, rows in enumerate(blocks):
        gap = B[rows] - tprod(A[rows], X, transform)
        plain = Z + t * tprod(ttranspose(A[rows], transform), gap, transform) / np.sum(A[rows] ** 2)
        following = (1 + np.sqrt(1 + 4 * gamma**2)) / 2
        eta = {None: 0, "nesterov": (1 - gamma) / following, "k/(k+3)": -k / (k + 3)}[momentum]
        Z, last, gamma = (1 - eta) * plain + eta * last, plain, following
        if prior == "sparse":
            X = published_prox(Z, lam, p)
        else:
            X = published_nuclear_prox(Z, lam, p, transform)
        yield X


def gap(estimate, truth):
    return np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth)


def sparse_system(rows=40, unknowns=100, columns=8, faces=(6, 5), share=0.05, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, unknowns, *faces))
    X = rng.standard_normal((unknowns, columns, *faces))
    X *= rng.random(X.shape) < share
    return A, X, tprod(A, X)
