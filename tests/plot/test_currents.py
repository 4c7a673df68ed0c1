"""The plot of the rate function."""

import numpy as np
from matplotlib.figure import Figure

from jaxou import OUProcess, plot


def test_the_rate_function_with_its_gaussian_and_its_mean():
    ax = plot.rate_function(OUProcess([[1, 2], [-2, 1]], 1), ax=Figure().subplots())
    (j, rate), (_, gaussian), mean = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose([j[0], j[-1], *np.ravel(mean)], [-12, 24, 8, 0])
    np.testing.assert_allclose(rate, np.sqrt(5 * (1 + j**2 / 16)) - 1 - j / 2, atol=1e-13)
    np.testing.assert_allclose(gaussian, (j - 8) ** 2 / 160, atol=1e-13)
