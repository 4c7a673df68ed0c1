"""The value and the gradient of every observable, on systems that make formulas lose digits."""

import functools

import jax
import numpy as np
import pytest

from jaxou import OUProcess
from jaxou.process.observables.declaration import OBSERVABLES

import exact
import systems

pytestmark = pytest.mark.slow

EACH = 3
ARGUMENTS = {"t": 1.5, "s": 0.5, "omega": 0.9}
FAMILIES = {
    None: [systems.separated_rates, systems.rotors, systems.lopsided, systems.nearly_reversible],
    (1, 1, -1, -1): [systems.overdamped, systems.in_two_baths],
}
NAMES = [*exact.observables(*[exact.matrix([[1]])] * 2, None, 1, 1, 1, [1])]
NEED_DEFINITE_NOISE = ["hermitian_form", "asymmetry_index", "fdr_spectrum"]
# With a parity, the density loses 1e-16 T/ΔT and a small factor, as the manual says.
TOLERANCES = {"spectrum": 1e-6, "spectral_gap": 1e-6, "entropy_production_density": 1e-5}
TOLERANCES |= dict.fromkeys(["mobility", "current", "typical_fdr"], 1e-7)
MAPS = ["mobility", "green", "response", "response_at"]


@functools.cache
def cases(parity):
    """Processes, a change that moves each entry in proportion to its size, a state and answers."""
    rng = np.random.default_rng(3)
    drawn = [family(rng, 4) for family in FAMILIES[parity] for _ in range(EACH)]
    B, D = map(np.array, zip(*drawn, strict=True))
    dB, dD = B * rng.normal(size=B.shape), D * rng.normal(size=(len(D), 4, 1))
    dD += dD.mT
    spread = np.sqrt(np.asarray(OUProcess(B, D).spin_strengths()))
    x = spread * rng.normal(size=spread.shape) / 10
    answers = [
        exact.values_and_slopes(*matrices, parity, x=state, **ARGUMENTS)
        for *matrices, state in zip(B, D, dB, dD, x, strict=True)
    ]
    return B, D, dB, dD, x, spread, answers


def units(name, spread, shape):
    """The size of each entry's unit, so that small variables count as much as large ones."""
    rows, columns = spread[:, :, None], spread[:, None, :]
    if len(shape) == 3:
        return (
            rows / columns if name in MAPS else columns / rows if name == "fdr" else rows * columns
        )
    return {"spin_strengths": spread**2, "mean_at": spread, "current": spread}.get(name, 1)


@pytest.mark.parametrize(
    ("name", "parity"),
    [(k, p) for p in FAMILIES for k in NAMES if p is None or k not in NEED_DEFINITE_NOISE],
)
def test_value_and_gradient(name, parity, rng):
    B, D, dB, dD, x, spread, answers = cases(parity)
    value, slope = np.swapaxes([answer[name] for answer in answers], 0, 1)
    given = ARGUMENTS | {"tau": ARGUMENTS["t"], "x": x, "x0": x}
    arguments = {k: given[k] for k in OBSERVABLES[name].required}
    unit = 1 if name == "hermitian_form" else units(name, spread, value.shape)
    unit = abs(value) if name == "spectrum" else unit
    own = tuple(range(1, value.ndim))
    weights = rng.normal(size=value.shape) / unit

    @jax.jit
    def observe(B, D):
        def total(B, D):
            result = getattr(OUProcess(B, D, parity), name)(**arguments, full_output=True)
            both = result.value.real + result.value.imag
            return jax.numpy.nansum(both * weights), result

        return jax.grad(total, (0, 1), has_aux=True)(B, D)

    (by_B, by_D), result = observe(B, D)
    size = abs(value / unit).max(axis=own)
    error = abs((np.asarray(result.value) - value) / unit).max(axis=own) / size
    along = np.asarray(by_B * dB + by_D * dD).sum(axis=(1, 2))
    expected = ((slope.real + slope.imag) * weights).sum(axis=own)
    slope_error = abs(along - expected) / (size + abs(slope / unit).max(axis=own))
    assert not result.status.any()
    assert max(error.max(), slope_error.max()) < TOLERANCES.get(name, 1e-9)
