import io

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import jaxou
from jaxou.fitting.correlations import measured
from jaxou.plot.fits import overview
from jaxou.recordings.recording import as_recording


def rotating(samples, dt=0.1):
    """B = [[1, 2], [−2, 1]] and D = I, as the complex x + i y, which turns anticlockwise."""
    kicks = np.random.default_rng(0).normal(size=(samples, 2)) @ [1, 1j]
    z = scipy.signal.lfilter([np.sqrt(-np.expm1(-2 * dt))], [1, -np.exp((2j - 1) * dt)], kicks)
    return np.c_[z.real, z.imag]


def curves(ax, gid):
    return [line.get_xydata().T for line in ax.lines if line.get_gid() == gid]


def test_dots_and_lines_follow_the_closed_form():
    result = jaxou.fit(pd.DataFrame(5 + 1e-9 * rotating(20_000), columns=["_x", r"$\y$"]), 0.1)
    figure = overview(result)
    figure.savefig(io.BytesIO(), format="svg")
    own, cross, null = figure.axes
    for gid in ("measured", "data"):
        (tau, C), _ = curves(own, gid)
        assert_allclose(C, np.exp(-tau) * np.cos(2 * tau), atol=0.06)
        ((tau, C),) = curves(cross, gid)
        assert_allclose(C, -np.exp(-abs(tau)) * np.sin(2 * tau), atol=0.06)
    assert [x.get_text().strip() for x in own.get_legend().texts] == ["_x", r"\$\y\$"]
    assert curves(null, "data")[0][0, 0] == pytest.approx(8, rel=0.1)
    assert_allclose(curves(null, "interval")[0][0], result.interval)
    assert max(bar.get_x() for bar in null.patches) < 0.1


@pytest.mark.slow
def test_one_variable():
    x = scipy.signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=2000))
    assert [ax.axison for ax in overview(jaxou.fit(x, 1)).axes] == [True, False, False]
    with pytest.raises(TypeError, match=r"must come from jaxou\.fit"):
        jaxou.plot.fit(x)


def test_measured_correlations_skip_gaps_and_never_join_runs():
    recording = as_recording([np.array([1, np.nan, 1, 1, 1]), np.full(9, -1)], 0.5)
    lags, C = measured(recording, np.zeros(1), [0], 1)
    assert_allclose(lags, [0, 0.5, 1, 1.5])
    assert_allclose(C, 1)


def test_measured_correlations_at_uneven_times():
    kept = np.sort(np.random.default_rng(1).choice(200_000, 20_000, replace=False))
    recording = as_recording(rotating(200_000, 0.01)[kept], times=0.01 * kept)
    tau, C = measured(recording, np.zeros(2), [0, 1], 2)
    assert len(tau) > 15
    assert_allclose(C[:, 1, 0], np.exp(-tau) * np.sin(2 * tau), atol=0.06)
