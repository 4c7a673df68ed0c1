"""Users' own observables, shortcuts and subclasses."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxou
from jaxou import OUProcess, RLNetwork, SolveError, SpinChain, Status
from jaxou.process.observables.declaration import OBSERVABLES

BEADS = np.array([[2.0, -1], [-1, 2]]), np.diag([10.0, 1])


@pytest.fixture(autouse=True)
def _forget_the_names():
    known = dict(OBSERVABLES)
    yield
    OBSERVABLES.clear()
    OBSERVABLES.update(known)


@pytest.fixture
def total_variance():
    @jaxou.observable
    def total_variance(p):
        return jnp.trace(p.covariance())

    return total_variance


def by_scipy(p):
    """S and Φ."""
    B, D = np.asarray(p.B), np.asarray(p.D)
    S = scipy.linalg.solve_continuous_lyapunov(B, 2 * D)
    return S, np.trace(B.T @ np.linalg.solve(D, B @ S - D))


def test_an_observable_gets_batches_statuses_and_gradients(total_variance):
    B, D = BEADS
    assert total_variance(OUProcess(B, D)) == pytest.approx(22 / 3, rel=1e-14)
    # As many items as variables, so that a trace over the wrong axes would pass unnoticed.
    value, status, _ = total_variance(OUProcess([B, -B], D), full_output=True)
    np.testing.assert_allclose(value, [22 / 3, np.nan], rtol=1e-14)
    assert status.tolist() == [Status.OK, Status.UNSTABLE]
    slope = jax.grad(lambda k: total_variance(OUProcess(k * B, D)))
    assert slope(2.0) == pytest.approx(-22 / 12, rel=1e-13)
    assert jax.grad(slope)(2.0) == pytest.approx(22 / 12, rel=1e-13)
    with pytest.raises(SolveError, match="B is unstable"):
        total_variance(OUProcess(-B, D))


def test_a_failure_that_the_formula_hides_still_counts():
    hidden = jaxou.observable(lambda p: jnp.nan_to_num(p.entropy_production()))
    assert hidden(OUProcess(-1, 1), full_output=True).status == Status.UNSTABLE
    assert hidden(OUProcess([[0, -1], [1, 1]], np.diag([0, 1]))) > 1e300
    overflowing = jaxou.observable(lambda p: jnp.exp(1e4 * p.B[0, 0]))
    with pytest.raises(SolveError, match="is not finite"):
        overflowing(OUProcess(1, 1))
    infinite = jaxou.observable(lambda p: 2 * p.entropy_production())
    assert infinite(OUProcess([[0, -1], [1, 1]], np.diag([0, 1]))) == np.inf


def test_arguments_axes_and_transformations_inside():
    @jaxou.observable(dims=["row"])
    def speed(p, t, x0, gain=2.0):
        return gain * jax.jacfwd(lambda t: p.mean_at(t, x0))(t)

    found = speed(OUProcess(np.array([1.0, 2, 3])[:, None, None] * np.eye(2), 1), [0, 0.5], [1, 3])
    rates, t = np.array([1, 2, 3])[:, None, None], np.array([0, 0.5])[:, None]
    np.testing.assert_allclose(found, -2 * rates * np.exp(-rates * t) * [1, 3], rtol=1e-12)


def test_the_method_reaches_the_solves(total_variance):
    critical = jaxou.observable(lambda p: p.entropy_production())
    ring = jaxou.SpinRing(5, 0.5, 1)
    assert critical(ring) == pytest.approx(3)
    assert critical(ring, method="schur", full_output=True).status == Status.CRITICAL


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        (lambda p: p.covariance(), ValueError, r"gave the shape \(2, 2\).*dims=\(\) stand for"),
        (lambda p: p.spectrum()[0], TypeError, "needs dtype=complex"),
        (lambda p: float(p.entropy_production()), TypeError, "JAX must be able to trace"),
        (lambda p: (*p.spin_strengths(),), TypeError, "second entry must be a Status"),
        (lambda p, method: 0, TypeError, "cannot have the argument method"),
    ],
)
def test_a_faulty_formula_is_named(formula, error, message):
    with pytest.raises(error, match=message):
        jaxou.observable(formula)(OUProcess(*BEADS))


def test_an_observable_is_swept_with_no_padding(total_variance):
    grid = {"N": [2, 3, 5], "K": 0.3, "V": [0.5, 1.0]}
    found = jaxou.sweep(SpinChain, grid, observables=total_variance, gradients="K")
    for N in grid["N"]:
        traces = [np.trace(by_scipy(SpinChain(N, K, 0.5))[0]) for K in (0.3, 0.30001, 0.29999)]
        point = found.sel(N=N, V=0.5)
        assert point.total_variance == pytest.approx(traces[0], rel=1e-12)
        assert point.d_total_variance_d_K == pytest.approx((traces[1] - traces[2]) / 2e-5, rel=1e-6)


def test_a_store_notices_a_changed_formula(tmp_path):
    def sweep(factor):
        @jaxou.observable
        def scaled(p):
            return factor * p.entropy_production()

        grid = {"N": 3, "K": [0.1, 0.2], "V": 1}
        return jaxou.sweep(SpinChain, grid, observables="scaled", store=tmp_path / "a.zarr")

    sweep(2), sweep(2)
    with pytest.raises(ValueError, match="an observable has changed"):
        sweep(3)


def test_an_observable_is_an_objective():
    @jaxou.observable
    def misfit(p):
        return (p.spin_strengths()[0] - 2) ** 2

    # One loop has the mean temperature of its two resistors as its variance.
    best = jaxou.extremal_profile(RLNetwork, [1, 1], pinned=[0], objective="misfit", starts=2)
    np.testing.assert_allclose(best.T, [1, 3], rtol=1e-6)


class Rotor(OUProcess):
    def __init__(self, damping, omega):
        super().__init__(jnp.array([[damping, omega], [-omega, damping]]), 1)


@OUProcess.entropy_production.shortcut(Rotor)
def rotor_entropy_production(p):
    """With a mark, by which the tests know it."""
    damping, omega = p.B[0]
    return 2 * omega**2 / damping + 0.5, jnp.where(damping > 0, Status.OK, Status.UNSTABLE)


def test_a_shortcut_serves_calls_and_sweeps_unless_a_method_is_named():
    assert Rotor(1, 2).entropy_production() == 8.5
    assert Rotor(1, 2).entropy_production(method="schur") == pytest.approx(8)
    with pytest.warns(jaxou.SolveWarning, match="1 UNSTABLE"):
        found = jaxou.sweep(Rotor, {"damping": [1.0, -1.0], "omega": 2.0}, gradients="omega")
    np.testing.assert_array_equal(found.entropy_production, [8.5, np.nan])
    np.testing.assert_array_equal(found.d_entropy_production_d_omega, [8, np.nan])


def test_a_shortcut_is_inherited_only_with_the_constructor():
    class Named(Rotor):
        pass

    class Heated(Rotor):
        def __init__(self):
            OUProcess.__init__(self, *BEADS)

    assert Named(1, 2).entropy_production() == 8.5
    assert Heated().entropy_production() == pytest.approx(2.025)


class Damped(SpinChain):
    @property
    def B(self):
        return super().B + jnp.broadcast_to(jnp.eye(self.N), super().B.shape)


class Gradient:
    @property
    def D(self):
        return jnp.broadcast_to(jnp.diag(jnp.linspace(1.0, 5.0, self.N)), self.B.shape)


class Graded(Gradient, SpinChain):
    pass


@pytest.mark.parametrize("method", ["auto", "schur"])
@pytest.mark.parametrize(("model", "phi"), [(Damped, 0.0915705262717), (Graded, 0.0784181416895)])
def test_a_subclass_with_other_matrices_loses_the_shortcuts(model, phi, method):
    assert model(5, 0.3, 0.5).entropy_production(method=method) == pytest.approx(phi, rel=1e-11)
    found = jaxou.sweep(model, {"N": [3, 5], "K": 0.3, "V": 0.5}, method=method)
    expected = [by_scipy(model(3, 0.3, 0.5))[1], phi]
    np.testing.assert_allclose(found.entropy_production, expected, rtol=1e-11)


def test_such_a_subclass_has_its_own_gap_and_stability():
    assert Damped(5, 0.3, 0.5).spectral_gap() == pytest.approx(1.55)
    assert Damped(5, 0.9, 0).status() == Status.OK != SpinChain(5, 0.9, 0).status()


@pytest.mark.parametrize(
    ("base", "arguments"),
    [
        (jaxou.SpinRing, (4, 0.3, 0.5)),
        (jaxou.CyclicProcess, ([2, -0.5, 0], [1, 0, 0])),
        (jaxou.RCNetwork, ([1, 2, 5],)),
        (jaxou.BathSystem, (BEADS[0], np.eye(2), [10, 1])),
    ],
)
def test_the_same_holds_for_every_model(base, arguments):
    class Tilted(base):
        @property
        def B(self):
            return super().B + jnp.tri(self.N, dtype=float)

    p = Tilted(*arguments)
    S, phi = by_scipy(p)
    np.testing.assert_allclose(p.covariance(), S, rtol=1e-11)
    assert p.entropy_production() == pytest.approx(phi, rel=1e-11)
    np.testing.assert_allclose(p.green(1), scipy.linalg.expm(-np.asarray(p.B)), atol=1e-13)
    if hasattr(p, "heat_currents"):
        with pytest.raises(TypeError, match="Tilted changes B or D"):
            p.heat_currents()


def test_sweeps_and_searches_use_an_overridden_method():
    class PerSite(SpinChain):
        def entropy_production(self):
            return super().entropy_production() / self.N

    with pytest.warns(jaxou.SolveWarning, match="2 UNSTABLE"):
        found = jaxou.sweep(PerSite, {"N": [3, 5], "K": [0.3, 3], "V": 0.5})
    expected = [by_scipy(SpinChain(N, 0.3, 0.5))[1] / N for N in (3, 5)]
    np.testing.assert_allclose(found.entropy_production.sel(K=0.3), expected, rtol=1e-11)

    class Penalised(RLNetwork):
        def entropy_production(self, **options):
            return super().entropy_production(**options) + (self.T[1] - 3) ** 2

    best = jaxou.extremal_profile(Penalised, [1, 1], pinned=[0], starts=2)
    np.testing.assert_allclose(best.T, [1, 3], rtol=1e-6)


def test_a_partial_model_keeps_its_one_pass(compilations, tmp_path):
    grid = {"N": range(2, 40), "K": [0.2, 0.3]}
    found = jaxou.sweep(functools.partial(SpinChain, V=0.5), grid)
    assert sum("evaluate" in name or "unknown" in name for name in compilations) == 1
    assert found.entropy_production.sel(N=5, K=0.3) == pytest.approx(
        by_scipy(SpinChain(5, 0.3, 0.5))[1], rel=1e-11
    )


@pytest.mark.parametrize("base", [SpinChain, RLNetwork])
def test_a_partial_model_resumes_a_store_that_was_written_size_by_size(base, tmp_path):
    """Earlier releases treated it as any other function."""
    fixed = {"V": 0.5} if base is SpinChain else {"R": 2.0}
    own = {"K": [0.2, 0.3]} if base is SpinChain else {"T": jaxou.profiles.linear(1, [2, 3])}
    grid, path = {"N": [2, 3, 20]} | own, tmp_path / "a.zarr"
    function = (lambda N, K: base(N, K, **fixed)) if "K" in own else lambda T: base(T, **fixed)
    whole = jaxou.sweep(function, grid, store=path).load()
    (path / "status" / "c" / "1" / "0").unlink()
    resumed = jaxou.sweep(functools.partial(base, **fixed), grid, store=path)
    np.testing.assert_allclose(resumed.entropy_production, whole.entropy_production, rtol=1e-12)
    assert not resumed.status.any()
