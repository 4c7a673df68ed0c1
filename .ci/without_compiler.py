"""Compare the main sweep on the three back ends, then solve, search and fit on the portable one."""

import numpy as np
import scipy.signal
import xarray

import jaxou

native = xarray.load_dataset("chain.nc")
for file in ("emulated.nc", "portable.nc"):
    other = xarray.load_dataset(file)
    assert (native.status == other.status).all(), file
    for name in native.drop_vars("status"):
        # A gradient passes through zero, so Φ is a part of its scale.
        scale = abs(native[name]) + native.entropy_production * (name != "entropy_production")
        assert (abs(other[name] - native[name]) <= 1e-9 * scale).all(), (file, name)

beads = jaxou.OUProcess([[2, -1], [-1, 2]], [[10, 0], [0, 1]])
assert abs(beads.entropy_production() - 2.025) < 1e-14

# Two loops are at equilibrium if the outer resistors have one temperature.
best = jaxou.extremal_profile(jaxou.RLNetwork, [2, 5, 3], pinned=[0, 1], starts=4)
assert abs(best.T[2] - 2) < 1e-6, best

# Two independent variables that relax at the rate 1.
noise = np.random.default_rng(0).normal(size=(20_000, 2))
fitted = jaxou.fit(scipy.signal.lfilter([1], [1, -np.exp(-0.1)], noise, axis=0), dt=0.1)
assert (abs(fitted.process.B - np.eye(2)) < 4 * fitted.B_error).all(), fitted
