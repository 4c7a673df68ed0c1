"""Fits with hidden variables, and with a mask on B."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import jaxou

K, T, PHI = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]]), np.array([10, 1, 4.0]), 2.60357142857
START = {"k": 2, "T": [1, 1, 1]}
slow = pytest.mark.slow


def beads(k, T):
    return jaxou.OUProcess(k * K, jnp.diag(T))


def oscillator(k, gamma, T):
    return jaxou.OUProcess([[0, -1], [k, gamma]], [[0, 0], [0, gamma * T]], [1, -1])


@pytest.fixture
def chain(simulate):
    return simulate(K, np.diag(T), [0.1] * 7999)


def dense_log_likelihood(B, D, M, x, times):
    """From the covariance of all the readings, with no filter."""
    S = scipy.linalg.solve_continuous_lyapunov(B, 2 * D)
    C = M @ scipy.linalg.expm(-B * (times - times[0])[:, None, None]) @ S @ M.T
    lags = np.subtract.outer(*[np.arange(len(x))] * 2)
    blocks = np.where(lags[..., None, None] >= 0, C[abs(lags)], C[abs(lags)].mT)
    root = np.linalg.cholesky(blocks.swapaxes(1, 2).reshape(x.size, x.size))
    white = scipy.linalg.solve_triangular(root, x.ravel(), lower=True)
    return -white @ white / 2 - np.log(np.sqrt(2 * np.pi) * root.diagonal()).sum()


def test_a_mass_seen_through_its_position_in_si_units(simulate):
    x = 1e-9 * simulate([[0, -1], [3, 0.5]], np.diag([0, 1]), [0.2] * 799)[:, :1]
    start = {"k": 1e6, "gamma": 1e3, "T": 1e-12}
    found = jaxou.fit(x, 2e-4, model=oscillator, start=start, observed=[0])
    for name, value in {"k": 3e6, "gamma": 500, "T": 2e-12}.items():
        assert abs(found.parameters[name] - value) < 3 * found.parameter_errors[name] < value
    B, D = np.asarray(found.process.B), np.asarray(found.process.D)
    expected = dense_log_likelihood(B, D, np.eye(1, 2), x - found.mean, 2e-4 * np.arange(800))
    assert found.log_likelihood == pytest.approx(expected, rel=1e-9)
    assert (found.entropy_production, found.interval) == (0, (0, 0))
    assert found.markov_p_value > 0.01
    stored = pickle.loads(pickle.dumps(found)).to_dataset()
    assert ([*stored.row.values], stored["mean"].dims) == (["x0", "hidden1"], ("observed",))
    assert "N = 2 with 1 hidden" in repr(found)


def test_an_overdamped_bead_gives_its_stiffness_and_friction_but_not_its_mass(simulate):
    def trap(k, gamma, m):
        return oscillator(k / m, gamma / m, 4e-21 / m)

    x = simulate([[0.1]], [[0.1 * 4e-21 / 1e-6]], [1.0] * 1999)
    x[1::2] += 0.03 * x.std()  # The likelihood then rises all the way to a mass of 0.
    start = {"k": 2e-6, "gamma": 2e-8, "m": 3e-14}
    with pytest.warns(RuntimeWarning, match="hardly determines m\\.|relaxes within one step"):
        found = jaxou.fit(x, 1e-3, model=trap, start=start, observed=[0])
    for name, value in {"k": 1e-6, "gamma": 1e-8}.items():
        assert abs(found.parameters[name] - value) < 3 * found.parameter_errors[name] < value / 2
    assert "hardly determines m" in repr(found)


def test_a_velocity_with_no_parity_is_named_as_the_fault(simulate):
    def even(k, gamma, m):
        return jaxou.OUProcess([[0, -1], [k / m, gamma / m]], [[0, 0], [0, gamma / m**2]])

    x = simulate([[0, -1], [3, 0.5]], np.diag([0, 1]), [0.2] * 799)[:, :1]
    with pytest.warns(RuntimeWarning, match="give the process a parity"):
        jaxou.fit(x, 0.2, model=even, start={"k": 1, "gamma": 1, "m": 1}, observed=[0])


@pytest.mark.parametrize("observed", [None, [0, 1]], ids=str)
def test_known_temperatures_leave_phi_the_error_of_the_stiffness(chain, observed):
    x = chain[:2000, observed or slice(None)]
    found = jaxou.fit(x, 0.1, model=lambda k: beads(k, T), start=2, observed=observed)
    expected = PHI * (found.parameters + np.array([-1.96, 1.96]) * found.parameter_errors)
    np.testing.assert_allclose(found.interval, expected, rtol=0.02)  # Φ is proportional to k.


@slow
@pytest.mark.parametrize("observed", [[1, 0], [[1e6, 1e6, 0], [0, 1, -2]]], ids=str)
def test_one_bead_of_three_unseen(chain, observed):
    M = np.eye(3)[observed] if np.ndim(observed) == 1 else np.array(observed)
    found = jaxou.fit(chain @ M.T + 5, 0.1, model=beads, start=START, observed=observed)
    assert (abs(found.parameters["T"] - T) < 3 * found.parameter_errors["T"]).all()
    assert PHI / 2 < found.interval[0] < PHI < found.interval[1] < 2 * PHI
    assert found.p_value < 0.001 < found.markov_p_value
    autocorrelations = jaxou.plot.fit(found)[0].lines
    for measured, fitted in zip(autocorrelations[:4:2], autocorrelations[1:4:2], strict=True):
        on_curve = np.interp(measured.get_xdata(), *fitted.get_data())
        np.testing.assert_allclose(measured.get_ydata(), on_curve, atol=0.15)


@slow
@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        ([1], {"model": beads, "start": START}, r"does not determine T\[0\], T\[2\], so"),
        ([0, 2], {"model": beads, "start": START}, r"hardly determines T\[1\], so"),
        ([0], {"model": beads, "start": START}, r"hardly determines .*T\[[12]\]"),
        ([0, 1], {"mask": K != 0}, r"does not determine .*D\[hidden2, hidden2\]"),
    ],
)
def test_what_is_undetermined_is_named_and_leaves_phi_open(chain, observed, options, message):
    with pytest.warns(RuntimeWarning, match=message):
        found = jaxou.fit(chain[-4000:, observed], 0.1, observed=observed, **options)
    assert found.interval == (0, np.inf)
    assert np.isnan([found.entropy_production, found.p_value]).all()
    own = observed[0]
    assert abs(found.process.D[own, own] - T[own]) < 3 * found.D_error[own, own] < T[own] / 5
    assert np.isinf(found.D_error).any() == ("does not" in message)


def test_a_mask_holds_entries_at_zero(chain):
    frame = pd.DataFrame(chain, columns=[*"abc"])
    mask = pd.DataFrame(K != 0, frame.columns, frame.columns).loc[[*"bca"], [*"cab"]]
    found, free = jaxou.fit(frame, 0.1, mask=mask), jaxou.fit(frame, 0.1, mask=np.ones((3, 3)))
    B = np.asarray(found.process.B)
    assert (B[K == 0] == 0).all()
    assert (abs(B - K) <= 3 * found.B_error).all()
    assert found.interval[0] < PHI < found.interval[1]
    assert abs(free.log_likelihood - found.log_likelihood) < 6
    with pytest.warns(RuntimeWarning, match="does not describe.* without mask="):
        jaxou.fit(frame, 0.1, mask=np.eye(3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": [0, 1]}, "needs model= or mask="),
        ({"mask": K != 0}, "say with observed="),
        ({"mask": K != 0, "observed": [0]}, "each of the 2 columns of x, but has 1"),
        ({"mask": K != 0, "observed": [0, 3]}, "integers 0 to 2"),
        ({"mask": K != 0, "observed": [[1, 1, 0], [2, 2, 0]]}, "must be independent"),
        ({"mask": K[:2, :2]}, "True or 1 where B is free"),
        ({"mask": [[0, 1], [1, 0]]}, "no stable B"),
        ({"mask": np.eye(2), "model": beads, "start": START}, "not both"),
    ],
)
def test_faults(simulate, options, message):
    with pytest.raises(ValueError, match=message):
        jaxou.fit(simulate(K, np.diag(T), [0.1] * 999)[:, :2], 0.1, **options)


def test_a_wrong_mask_is_not_blamed_on_the_recording_alone(chain):
    with pytest.raises(ValueError, match=r"not stationary.* the mask is wrong"):
        jaxou.fit(chain, 0.1, mask=K - np.diag([0, 2, 0]) != 0)


def test_a_set_gives_the_columns_no_order(chain):
    with pytest.raises(TypeError, match="order of the columns"):
        jaxou.fit(chain[:, :2], 0.1, mask=K != 0, observed={1, 0})


def test_labels_in_the_wrong_order_are_refused(simulate):
    frame = pd.DataFrame(simulate(K, np.diag(T), [0.1] * 999)[:, :2], columns=["b", "a"])
    with pytest.raises(ValueError, match="column b for the variable a"):
        jaxou.fit(frame, 0.1, mask=pd.DataFrame(K != 0, [*"abc"], [*"abc"]), observed=["a", "b"])


@slow
def test_unseen_beads_that_start_at_equilibrium_are_not_said_to_be_there(simulate):
    def apart(k, T):
        return jaxou.OUProcess(k * scipy.linalg.block_diag(1, K[:2, :2]), jnp.diag(T))

    x = simulate([[1]], [[1]], [0.2] * 999)
    with pytest.warns(RuntimeWarning, match=r"does not determine T\[1\], T\[2\], so"):
        assert jaxou.fit(x, 0.2, model=apart, start=START, observed=[0]).interval == (0, np.inf)
