import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxou import BathSystem, Lattice, SpinChain, SpinRing, plot

PLANE = Lattice((8, 5), {0: 1, (-1, 0): -0.5}, 1)
BEADS = BathSystem([[2, -1], [-1, 2]], np.eye(2), [10, 1])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_zone_has_its_origin_in_the_middle():
    (image,) = plot.brillouin_zone(PLANE, "structure_factor").images
    k = np.pi * np.arange(-4, 4) / 4
    np.testing.assert_allclose(image.get_array(), np.tile(1 / (1 - np.cos(k) / 2), (5, 1)))
    np.testing.assert_allclose(image.get_extent(), np.pi * np.array([-9 / 8, 7 / 8, -1, 1]))


def test_a_ring_is_a_curve_and_a_cube_is_cut():
    (line,) = plot.brillouin_zone(SpinRing(4, 0.25, 1)).lines
    np.testing.assert_allclose(line.get_ydata(), [0, 0.25, 0, 0.25], atol=1e-15)
    own = np.arange(27.0).reshape(3, 3, 3)
    (image,) = plot.brillouin_zone(Lattice((3, 3, 3), 1, 1), own, log=True).images
    np.testing.assert_array_equal(image.get_array()[1], [18, 0, 9])


def test_heat_on_a_grid():
    (image,) = plot.heat_currents(BEADS, grid=[[True, False], [False, True]]).images
    np.testing.assert_allclose(image.get_array().filled(0), np.diag([-2.25, 2.25]))
    assert image.get_array().mask.sum() == 2
    assert plot.heat_currents(BEADS, grid=(1, 2)).images[0].get_clim() == pytest.approx(
        (-2.25, 2.25)
    )


@pytest.mark.parametrize(
    ("draw", "error", "text"),
    [
        (lambda: plot.brillouin_zone(SpinChain(3, 0.1, 1)), TypeError, "needs a Lattice"),
        (lambda: plot.brillouin_zone(PLANE, "covariance"), ValueError, "unknown quantity"),
        (lambda: plot.brillouin_zone(PLANE, np.ones(40)), ValueError, "lattice's shape"),
        (lambda: plot.brillouin_zone(PLANE, np.zeros((8, 5)), log=True), ValueError, "positive"),
        (lambda: plot.heat_currents(BEADS, grid=(2, 2)), ValueError, "4 places"),
        (lambda: plot.heat_currents(BEADS, grid=2), ValueError, "grid must be a shape"),
    ],
)
def test_what_cannot_be_drawn_is_named(draw, error, text):
    with pytest.raises(error, match=text):
        draw()
