"""What keeps large fits quick must not change their answers."""

import numpy as np
import pytest

import jaxou
from jaxou.fitting import progress
from jaxou.fitting.likelihood import filtering
from jaxou.fitting.samples import Samples
from jaxou.fitting.uncertainty import bootstrap

B, D = np.array([[2.0, -1], [-1, 2]]), np.diag([10.0, 1])


def test_filling_in_the_gaps_finds_the_maximum_of_the_filter(simulate, rng, monkeypatch):
    x = simulate(B, D, [0.3] * 1999, runs=2) + 3
    x[rng.random(x.shape) < [0.1, 0.3]] = x[0, 100:120] = np.nan
    exact = jaxou.fit(x, 0.3)
    monkeypatch.setattr(Samples, "is_costly", True)
    found = jaxou.fit(x, 0.3)
    assert -0.3 < found.log_likelihood - exact.log_likelihood < 0
    np.testing.assert_allclose(found.B_error, exact.B_error, rtol=0.15)
    np.testing.assert_allclose(found.D_error, exact.D_error, rtol=0.15)
    np.testing.assert_allclose(found.interval, exact.interval, rtol=0.05)


def test_a_smoother_with_no_memory_to_spare_gives_the_same(simulate, rng, monkeypatch):
    x = simulate(B, D, [0.2] * 1499) + rng.normal(0, 0.5, (1500, 2))
    kept = jaxou.fit(x, 0.2, measurement_noise=True)
    monkeypatch.setattr(filtering, "_KEPT", 0)
    assert jaxou.fit(x, 0.2, measurement_noise=True).to_dataset().identical(kept.to_dataset())


def test_a_long_fit_says_so_before_it_starts(rng, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(progress.FitProgress, "start", stop)
    monkeypatch.setattr("jaxou.fitting.maximum.estimate", stop)
    for N, is_long in [(5, False), (40, True)]:
        with pytest.raises(KeyboardInterrupt):
            jaxou.fit(rng.normal(size=(20_000, N)), 1, measurement_noise=True)
        assert ("this fit will take" in capsys.readouterr().err) == is_long


def test_hopeless_simulations_stop_early(rng):
    done = []
    assert bootstrap.bootstrap(0.3 * np.eye(40), np.eye(40), 100, rng, done.append).failed == 1
    assert sum(done) < bootstrap.replicas(40) / 4
