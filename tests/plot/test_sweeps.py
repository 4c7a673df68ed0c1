"""`plot.sweep` with means, derived variables, and one variable against another."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxou import OUProcess, SolveWarning, plot, sweep

G, W = np.array([-1.0, 1, 2, 4]), np.array([1.0, 2, 3])


def rotor(g, w):
    """S = I/g and Φ = 2w²/g."""
    return OUProcess(jnp.array([[g, w], [-w, g]]), 1)


@pytest.fixture
def ax():
    yield (axes := Figure().add_subplot())
    axes.figure.draw_without_rendering()


@pytest.fixture(scope="module")
def result():
    with pytest.warns(SolveWarning):
        return sweep(rotor, {"g": G, "w": W}, observables=["entropy_production", "spin_strengths"])


def test_a_mean_has_a_band_of_its_standard_error(ax):
    plot.sweep(sweep(rotor, {"g": G[1:], "w": W}, average="w"), ax=ax)
    draws = 2 * W**2 / G[1:, None]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), draws.mean(1))
    corners = ax.collections[0].get_paths()[0].vertices
    widths = [np.ptp(corners[corners[:, 0] == g, 1]) for g in G[1:]]
    np.testing.assert_allclose(widths, 2 * draws.std(1, ddof=1) / np.sqrt(3))


def test_a_selection_from_a_mean_keeps_its_name_and_its_band(ax):
    ds = sweep(rotor, {"g": G[1:], "w": W}, average="w")
    plot.sweep(ds, ds.entropy_production.isel(g=[0, 1]), ax=ax)
    assert (ax.get_ylabel(), len(ax.collections)) == (r"$\Phi$", 1)


@pytest.mark.parametrize("form", ["assigned", "passed", "alone"])
def test_failed_points_stay_grey_in_a_derived_variable(result, ax, form):
    total = result.spin_strengths.sum("row", skipna=form != "alone").sel(w=2)  # 0 where it failed
    arguments = {"assigned": (result.assign(total=total), "total"), "passed": (result, total)}
    plot.sweep(*arguments.get(form, (total,)), ax=ax)
    curve, crosses = ax.lines
    np.testing.assert_allclose(curve.get_ydata(), [np.nan, 2, 1, 0.5])
    assert (crosses.get_xdata().tolist(), crosses.get_color()) == ([-1], "0.6")


def test_one_variable_against_another(result, ax):
    plot.sweep(result, "spin_strengths", x="entropy_production", y="w", ax=ax)
    np.testing.assert_allclose(ax.lines[1].get_data(), [[np.nan, 8, 4, 2], [np.nan, 1, 0.5, 0.25]])
    assert ax.get_xlabel() == r"$\Phi$"
    assert ax.get_legend().get_texts()[-1].get_text() == "3 failed"


@pytest.mark.parametrize("alone", [False, True])
def test_the_swept_axis_comes_before_the_indices_of_a_matrix(ax, alone):
    tau = np.array([0, 0.5])
    ds = sweep(lambda: OUProcess(np.eye(3), 1), {"tau": tau}, observables="correlation")
    plot.sweep(ds.correlation if alone else ds, ax=ax)
    np.testing.assert_allclose(ax.lines[1].get_data(), [tau, np.exp(-tau)])
