"""How a run ends, what it reports, and what it refuses."""

import numpy as np
import pytest

from l1pk_dask import solve
from l1pk_dask.operators import Dense, Diagonal, Mask
from l1pk_dask.solver.schedule import Partition
from tests import naive

A, X, B = naive.sparse_system(12, 30, 2, (4, 3))
rng = np.random.default_rng(0)


@pytest.mark.parametrize("steps", [0, 1, 7, 21])
@pytest.mark.parametrize("options", [{}, {"blocks": 4, "parallel_blocks": 3}, {"p": 2, "lam": 1}])
def test_max_iter_is_met_exactly(steps, options):
    result = solve(A, B, max_iter=steps, **options)
    assert (result.iterations, result.converged, result.reason) == (steps, False, "max_iter")
    assert result.residual == pytest.approx(naive.gap(naive.tprod(A, result.x), B))


def test_tol_zero_never_stops_early():
    result = solve(np.eye(3), np.ones((3, 1)), tol=0, max_iter=300)
    assert (result.iterations, result.converged, result.residual) == (300, False, 0)


@pytest.mark.parametrize("options", [{"blocks": 3, "order": "random"}, {"p": 2, "lam": 0.5}])
def test_a_callback_sees_each_step_and_changes_nothing(options):
    seen = []
    watched = solve(A, B, callback=lambda s: seen.append((s.iteration, s.residual)), **options)
    plain = solve(A, B, **options)
    assert watched.iterations == plain.iterations
    assert naive.gap(watched.x, plain.x) < 1e-10
    history = watched.history
    assert seen == list(zip(range(1, plain.iterations + 1), history.residual, strict=True))
    assert history["iteration"][-1] == plain.history.iteration[-1] == plain.iterations
    assert (np.diff(history.seconds) > 0).all()


@pytest.mark.parametrize("last", [5, 32, 64])
def test_a_callback_stops_the_run(last):
    seen = []
    result = solve(A, B, p=2, lam=5, callback=lambda s: seen.append(s.x) or s.iteration == last)
    assert (result.iterations, result.converged, result.reason) == (last, False, "callback")
    np.testing.assert_array_equal(result.x, seen[-1])


def test_random_blocks_follow_the_seed_and_the_energies():
    def counts(seed):
        # At a tiny step size, each entry of X counts the visits to its row.
        gains = np.diag([1.0, 2, 0, 3])
        options = {"lam": 0, "momentum": None, "step_size": 1e-9, "tol": 0, "max_iter": 2800}
        return solve(
            gains, gains @ np.ones((4, 1)), blocks=4, order="random", seed=seed, **options
        ).x

    np.testing.assert_allclose(counts(1)[:, 0] * 1e9, [200, 800, 0, 1800], rtol=0.15)
    np.testing.assert_array_equal(counts(1), counts(1))
    assert not np.array_equal(counts(1), counts(2))


def test_blocks_are_cut_as_array_split_does():
    partition = Partition.parse(4, 10)
    assert [list(partition.block(b)) for b in range(4)] == [
        list(b) for b in np.array_split(range(10), 4)
    ]


@pytest.mark.parametrize(
    "options", [{}, {"blocks": 5}, {"lam": 1}, {"blocks": 3, "as_published": True}], ids=str
)
def test_an_inconsistent_system_is_never_converged(options):
    tall, noise = rng.standard_normal((15, 3, 4)), rng.standard_normal((15, 2, 4))
    result = solve(tall, noise, max_iter=2000, **options)
    assert not result.converged
    assert result.residual == pytest.approx(naive.gap(naive.tprod(tall, result.x), noise))
    if "blocks" not in options:
        assert result.reason == "inconsistent"
        assert naive.gap(result.x, naive.least_norm(tall, noise)) < 1e-4


def test_an_operator_of_zeros():
    result = solve(0 * A, B)
    assert (result.reason, result.residual, result.x.any()) == ("inconsistent", 1, False)


@pytest.mark.parametrize("prior", ["sparse", "lowrank"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("options", [{"as_published": True}, {"step_size": 50, "lam": 0.1}])
def test_divergence_stops_the_run(prior, dtype, options, caplog):
    smooth = rng.random((20, 14, 16, 16)).astype(dtype)
    result = solve(smooth, smooth, prior=prior, blocks=2, **options)
    assert (result.converged, result.reason) == (False, "diverged")
    assert result.iterations < 100
    assert np.isfinite(result.x).all()
    assert "smaller step_size" in caplog.text


def test_the_run_stops_at_the_noise_level():
    A, X, B = naive.sparse_system(30, 60, 4, (6,))
    noisy = B + 0.2 * rng.standard_normal(B.shape)
    result = solve(A, noisy, noise=0.2)
    assert (result.converged, result.reason) == (True, "noise")
    assert 0.17 < np.std(naive.tprod(A, result.x) - noisy) < 0.22
    assert naive.gap(result.x, X) < 0.15


@pytest.mark.parametrize("options", [{"blocks": 3}, {"blocks": 30}, {"blocks": 6, "lam": 0.1}])
def test_blocks_that_disagree_still_reach_the_noise_level(options):
    tall, _, exact = naive.sparse_system(30, 10, 2, (4,), share=1)
    noisy = exact + 0.3 * np.random.default_rng(1).standard_normal(exact.shape)
    assert solve(tall, noisy, noise=0.3, **options).reason == "noise"


def test_noise_is_not_amplified_by_an_ill_conditioned_system():
    times = np.linspace(0, 1, 40)
    blur, truth = np.exp(-200 * (times[:, None] - times) ** 2), np.sin(np.pi * times)[:, None]
    result = solve(blur, blur @ truth + 0.01 * rng.standard_normal((40, 8)), noise=0.01, lam=0)
    assert result.reason == "noise"
    assert np.abs(result.x - truth).max() < 0.2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": B[:-1]}, "12 rows but B has 11"),
        ({"B": B[..., :2]}, "axes after the second"),
        ({"A": A[:, 0, 0, 0]}, "at least 2 axes"),
        ({"B": B[:, :0]}, "empty"),
        ({"A": A * np.inf}, "A .*(NaN|infinit)"),
        ({"B": B * np.nan}, "B .*NaN"),
        ({"B": B * 1j}, "complex"),
        ({"p": 0.9}, "p is"),
        ({"p": 2.5, "as_published": True}, "1, 2, 3 and 4"),
        ({"lam": -1}, "lam is"),
        ({"transform": "haar"}, "unknown"),
        ({"A": Dense(A, "dct"), "transform": "dwt"}, "Dense"),
        ({"A": Diagonal([1, 2])}, r"\(2,\), which does not fit"),
        ({"A": Mask(np.ones((12, 2, 3, 4)))}, "does not fit"),
        ({"blocks": [range(5), range(6, 12)]}, "leaves out 1 .* row 5"),
        ({"blocks": [range(13)]}, "row 12"),
        ({"blocks": [[0.5]]}, "row indices"),
        ({"blocks": 0}, "blocks is"),
        ({"blocks": 13}, "only 12 rows"),
        *[({name: "odd"}, f"{name} is") for name in ("prior", "order", "momentum", "callback")],
        *[({name: -1}, f"{name} is") for name in ("step_size", "tol", "noise", "max_iter", "seed")],
        ({"parallel_blocks": 0}, "parallel_blocks is"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"A": A, "B": B, **changes})


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("step_size", [1.2, 1.5, 1.9])
def test_any_step_size_under_two_is_safe(step_size, blocks):
    assert solve(A, B, lam=0.001, step_size=step_size, blocks=blocks).converged
