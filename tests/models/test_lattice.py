import itertools
import pickle

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxou
from jaxou import CyclicProcess, Lattice, OUProcess, SolveError, SpinRing, Status

from oracles import assert_close, definitions

LAPLACIAN = {(0, 0): 4, (1, 0): -1, (-1, 0): -1, (0, 1): -1, (0, -1): -1}
"""Minus the Laplacian."""
LINE = {0: 2, 1: -1, -1: -1}
DRIVEN = {(0, 0): 1, (-1, 0): -0.3, (0, -1): -0.3, (1, 0): -0.1, (0, 1): -0.1}
ONE = np.eye(2)


def times(stencil, block, on_site=0):
    return {k: x * np.array(block) + on_site * (not np.any(k)) for k, x in stencil.items()}


def dense(shape, stencil):
    """The matrix of a stencil, from permutations of the sites."""
    sites = np.eye(np.prod(shape)).reshape(*shape, -1)
    return sum(
        np.kron(np.roll(sites, np.negative(k), range(len(shape))).reshape(-1, sites.shape[-1]), x)
        for k, x in stencil.items()
    )


def exact_mode(shape, B, D, k, parity=None):
    """S(k), Φ(k) and the slowest rate of one wave vector, in mpmath."""

    def symbol(stencil):
        def term(offset, x):
            turns = sum(
                mpmath.mpf(int(n)) / L for n, L in zip(np.multiply(k, offset), shape, strict=True)
            )
            return mpmath.matrix(np.atleast_2d(x).tolist()) * mpmath.expjpi(2 * turns)

        return sum(itertools.starmap(term, stencil.items()))

    B, D = symbol(B), symbol(D)
    m, b = len(B), np.array(B.tolist())
    operator = np.kron(b, np.eye(m)) + np.kron(np.eye(m), b.conj())
    S = mpmath.lu_solve(mpmath.matrix(operator.tolist()), [2 * x for x in D])
    S = mpmath.matrix(np.reshape([*S], (m, m)).tolist())
    E = mpmath.diag(parity or [1] * m)
    J = (B + E * B * E) / 2 * S - D
    noisy = mpmath.diag([int(D[n, n] != 0) for n in range(m)])
    product = noisy * (D + mpmath.eye(m) - noisy) ** -1 * J * S**-1 * J.H
    rates = [B[0]] if m == 1 else mpmath.eig(B, right=False)
    return S, sum(product[n, n] for n in range(m)).real, min(x.real for x in rates)


def exact_phi(shape, B, D, parity=None):
    return sum(exact_mode(shape, B, D, k, parity)[1] for k in np.ndindex(shape))


@pytest.fixture(autouse=True)
def _many_digits():
    with mpmath.workdps(80):
        yield


def random_stencils(rng, shape, m):
    offsets = [k for k in itertools.product([-1, 0, 1], repeat=len(shape)) if any(k)][:4]
    origin = (0,) * len(shape)
    B = {k: 0.15 * rng.normal(size=(m, m)) for k in [origin, *offsets]}
    D = {offsets[0]: 0.2 * rng.normal(size=(m, m))}
    D |= {tuple(-n for n in offsets[0]): D[offsets[0]].T, origin: 2 * np.eye(m)}
    return B | {origin: B[origin] + 1.5 * np.eye(m)}, D


def test_the_driven_square_lattice():
    lattice = Lattice((8, 6), DRIVEN, 1)
    assert lattice.entropy_production() == pytest.approx(2.24168231122, rel=1e-11)
    np.testing.assert_array_equal(lattice.B, dense((8, 6), DRIVEN))
    k = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(L) for L in (8, 6)), indexing="ij")
    damping, rotation = 1 - 0.4 * np.cos(k).sum(axis=0), 0.2 * np.sin(k).sum(axis=0)
    assert_close(lattice.structure_factor(), 1 / damping, 1e-14)
    assert_close(lattice.entropy_production_by_mode(), rotation**2 / damping, 1e-14)
    assert lattice.conserved is None


@pytest.mark.parametrize(
    ("shape", "m"),
    [
        ((4, 3), 2),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [((2, 1, 3, 2), 1), ((5,), 3)]),
    ],
)
def test_against_the_dense_matrices(rng, shape, m):
    B, D = random_stencils(rng, shape, m)
    lattice, expected = Lattice(shape, B, D), definitions(dense(shape, B), dense(shape, D))
    names = {1: [*expected], 2: ["spin_strengths", "spectrum"], 3: ["covariance", "typical_fdr"]}
    for name in ["entropy_production", *names[m]]:
        result = getattr(lattice, name)()
        if name == "spectrum":  # real parts that tie may come in either order
            result, expected[name] = (
                np.sort_complex(np.round(x, 11)) for x in (result, expected[name])
            )
        np.testing.assert_allclose(result, expected[name], rtol=1e-10, atol=1e-11, err_msg=name)
    axes = range(len(shape))
    from_origin = expected["covariance"][:, :m].reshape(*shape, m, m)
    assert_close(lattice.structure_factor(), np.fft.fftn(from_origin, axes=axes), 1e-12)


def test_a_conserved_field():
    lattice = Lattice((4, 4), times(LAPLACIAN, [[1, 0.5], [-0.5, 1]]), times(LAPLACIAN, ONE))
    shares = lattice.entropy_production_by_mode()
    assert shares[0, 0] == 0
    assert shares.sum() == pytest.approx(32, rel=1e-14)
    np.testing.assert_allclose(lattice.conserved, np.tile(ONE, 16))


CONSERVING = {
    "rounded, with a drift": (
        {(0, 0): 0.6, (1, 0): -0.1, (-1, 0): -0.2, (0, 1): -0.3},
        LAPLACIAN,
        1,
    ),
    "each row by itself": (
        {(0, 0): 3, (0, 1): -1, (0, -1): -2},
        {(0, 0): 2, (0, 1): -1, (0, -1): -1},
        3,
    ),
    "one component of two": (
        times(LAPLACIAN, [[1, 0.5], [0, 1]], np.array([[0, 0], [-1, 1]])),
        times(LAPLACIAN, np.diag([1, 0]), np.diag([0, 1])),
        1,
    ),
    "the sum of two species": (
        times(LAPLACIAN, np.diag([1, 3]), np.array([[0.2, -0.7], [-0.2, 0.7]])),
        times(LAPLACIAN, ONE, 0.3 * np.array([[1, -1], [-1, 1]])),
        1,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONSERVING)
def test_conserved_modes_against_the_subspace(name):
    (*stencils, laws), shape = CONSERVING[name], (3, 4)
    lattice, (B, D) = Lattice(shape, *stencils), (dense(shape, x) for x in stencils)
    basis = scipy.linalg.orth(np.hstack([B, D]), 1e-10)
    assert len(B) - basis.shape[1] == laws == len(lattice.conserved)
    expected = definitions(basis.T @ B @ basis, basis.T @ D @ basis)
    for scalar in "entropy_production", "typical_fdr", "spectral_gap":
        assert getattr(lattice, scalar)() == pytest.approx(expected[scalar], rel=1e-11), scalar
    assert_close(lattice.covariance(), basis @ expected["covariance"] @ basis.T, 1e-11)
    if name in ("each row by itself", "the sum of two species"):
        phi = lattice.entropy_production(method="doubling")
        assert phi == pytest.approx(expected["entropy_production"], rel=1e-10)
        assert_close(lattice.fdr(), basis @ expected["fdr"] @ basis.T, 1e-10)


def oscillators(hot):
    """A ring with two masses in each cell, the second of them in a hotter bath."""
    zero, spring = 0 * ONE, np.array([[0, 0], [-1, 0]])
    B = {
        (0,): np.block([[zero, -ONE], [np.array([[2.5, -1], [-1, 2.5]]), ONE / 4]]),
        (1,): np.block([[zero, zero], [spring, zero]]),
        (-1,): np.block([[zero, zero], [spring.T, zero]]),
    }
    return B, {(0,): np.diag([0, 0, 0.25, 0]) + hot * np.diag([0, 0, 0, 0.25])}


@pytest.mark.parametrize("excess", [1, 2.0**-40])
def test_parities(excess):
    stencils, parity = oscillators(1 + excess), [1, 1, -1, -1]
    phi = Lattice(5, *stencils, parity).entropy_production()
    assert phi == pytest.approx(float(exact_phi((5,), *stencils, parity)), rel=1e-7, abs=0)


@pytest.mark.slow
def test_a_gradient_with_parities_near_equilibrium():
    parity, hot = [1, 1, -1, -1], 1 + 2.0**-33
    slope = jax.grad(lambda hot: Lattice(5, *oscillators(hot), parity).entropy_production())(hot)
    step = mpmath.mpf(10) ** -35
    before, after = (exact_phi((5,), *oscillators(hot + x), parity) for x in (0, step))
    assert slope == pytest.approx(float((after - before) / step), rel=1e-8, abs=0)


def test_a_current_without_noise_has_an_infinite_phi():
    lattice = Lattice(5, *oscillators(2))
    assert lattice.entropy_production() == np.inf


def nearly_reciprocal(e):
    """B = D U with a symmetric U, plus e times a non-reciprocal coupling."""
    D, U = np.array([[2, 1], [1, 3]]), np.array([[0.25, -0.125], [0.0625, 0.125]])
    on_site = D @ np.array([[2, 0.5], [0.5, 1]]) + e * np.array([[0, 1], [0, 0]])
    return {(0,): on_site, (1,): D @ U, (-1,): D @ U.T}, {(0,): D}


@pytest.mark.slow
def test_values_and_gradients_near_equilibrium():
    slopes = jax.jit(jax.value_and_grad(lambda B, D: Lattice(7, B, D).entropy_production(), (0, 1)))
    for e in 2.0**-3, 2.0**-20, 2.0**-36:
        B, D = (jax.tree.map(lambda x: 1.0 * x, x) for x in nearly_reciprocal(e))
        phi, (by_B, by_D) = slopes(B, D)
        assert phi == pytest.approx(float(exact_phi((7,), B, D)), rel=1e-9, abs=0)
        step = np.array([[0, 0], [mpmath.mpf(10) ** -35, 0]])
        for key in B:
            slope = (exact_phi((7,), B | {key: B[key] + step}, D) - exact_phi((7,), B, D)) * 1e35
            assert by_B[key][1, 0] == pytest.approx(float(slope), rel=1e-8, abs=0)
        slope = exact_phi((7,), B, {(0,): D[0,] + step + step.T}) - exact_phi((7,), B, D)
        assert 2 * by_D[0,][1, 0] == pytest.approx(float(slope * 1e35), rel=1e-8, abs=0)
    assert 0 <= slopes(*jax.tree.map(lambda x: 1.0 * x, nearly_reciprocal(0)))[0] < 1e-30


def test_a_scalar_near_equilibrium_under_jit_vmap_and_grad():
    def phi(V):
        return Lattice(9, {0: 1, -1: -0.25 - V / 4, 1: -0.25 + V / 4}, 1).entropy_production()

    V, q = 2.0 ** -np.array([1, 20, 50]), 2 * np.pi * np.arange(9) / 9
    factor = (np.sin(q) ** 2 / (4 - 2 * np.cos(q))).sum()
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(phi)))(V)
    np.testing.assert_allclose(values, factor * V**2, rtol=1e-13)
    np.testing.assert_allclose(slopes, 2 * factor * V, rtol=1e-13)
    np.testing.assert_allclose(phi(V), values, rtol=1e-14)


@pytest.mark.parametrize("sign", [1, -1])
def test_near_a_critical_point_at_any_wave_vector(sign):
    """With one sign the soft mode is at k = 2π/3, and with the other at π/3."""
    B = {(0,): 3 + 2.0**-44, (1,): 2 * sign, (-1,): 2 * sign, (2,): 1, (-2,): 1}
    lattice = Lattice(6, B, 1)
    assert lattice.spectral_gap() == pytest.approx(2.0**-44, rel=1e-13, abs=0)
    assert lattice.structure_factor().max() == pytest.approx(2.0**44, rel=1e-13)


@pytest.mark.slow
def test_blocks_near_a_critical_point():
    hopping = np.array([[-0.3, 0.1], [0.2, -0.1]])
    B, D = {(1,): hopping, (-1,): hopping / 2, (0,): np.array([[0, 0.7], [0.4, 0]])}, {(0,): ONE}
    lowest = min(exact_mode((7,), B, D, k)[2] for k in np.ndindex(7))
    B[0,] = B[0,] + (1e-10 - float(lowest)) * ONE
    S, phi, rates = zip(*(exact_mode((7,), B, D, k) for k in np.ndindex(7)), strict=True)
    lattice = Lattice(7, B, D)
    assert lattice.spectral_gap() == pytest.approx(float(min(rates)), rel=1e-8, abs=0)
    assert lattice.entropy_production() == pytest.approx(float(sum(phi)), rel=1e-9)
    np.testing.assert_allclose(
        lattice.structure_factor(), np.array([x.tolist() for x in S], complex), 1e-9
    )


def test_the_longest_waves_of_a_large_conserved_ring():
    """At its critical point, model B relaxes at the rate k⁴, which is 10⁻¹⁷ here."""
    L, B = 100_003, {0: 6, 1: -4, -1: -4, 2: 1, -2: 1}
    expected = 1 / (2 * np.sin(np.pi * np.arange(1, 50) / L)) ** 2
    rows = [np.bincount(np.mod([*x], L), [*x.values()], L) for x in (B, LINE)]
    for ring in Lattice(L, B, LINE), CyclicProcess(*rows):
        np.testing.assert_allclose(ring.structure_factor()[:50], [0, *expected], rtol=1e-12)


@pytest.mark.slow
def test_the_longest_waves_of_reaction_and_diffusion():
    line, L = {(k,): x for k, x in LINE.items()}, 100_000
    B = times(line, np.diag([1, 3]), np.array([[0.25, -0.75], [-0.25, 0.75]]))
    D = times(line, ONE, np.array([[1, -1], [-1, 1]]))
    S, phi, gap = exact_mode((L,), B, D, (1,))
    lattice = Lattice(L, B, D)
    np.testing.assert_allclose(lattice.structure_factor()[1], np.array(S.tolist(), complex), 1e-10)
    # Φ needs the inverse of D(k), whose condition number is 10⁹ here.
    assert lattice.entropy_production_by_mode()[-1] == pytest.approx(float(phi), rel=1e-8, abs=0)
    assert lattice.spectral_gap() == pytest.approx(float(gap), rel=1e-9, abs=0)


def test_a_stencil_so_long_that_its_tail_takes_an_fft(rng):
    shape, reach = (400, 333), (13, 12)
    B = {k: -0.004 * rng.uniform() for k in np.ndindex(reach)} | {(0, 0): 1}
    rates = np.fft.fft2(np.reshape([*B.values()], reach), shape)
    shares = Lattice(shape, B, 1).entropy_production_by_mode()
    assert_close(shares, rates.imag**2 / rates.real, 1e-13)


def test_a_large_batch_of_rows(rng):
    rows = np.eye(1, 64) * 2 - rng.uniform(size=(3000, 64)) / 64
    rows[7, 0] = -1
    rates = np.fft.fft(rows)
    phi, status, _ = CyclicProcess(rows, np.eye(1, 64)).entropy_production(full_output=True)
    np.testing.assert_array_equal(status, np.eye(1, 3000, 7)[0] * Status.UNSTABLE)
    np.testing.assert_allclose(phi[8:], (rates.imag**2 / rates.real).sum(axis=1)[8:], rtol=1e-13)


@pytest.mark.parametrize(("across", "along"), [(1.3, 0.003), (2.3, 0.003)])
def test_a_conserved_field_on_a_strip_whose_offsets_coincide(across, along):
    L = {(0, 0): 2 * across + 2 * along, (1, 0): -across, (-1, 0): -across}
    L |= {(0, 1): -along, (0, -1): -along}
    np.testing.assert_allclose(Lattice((1, 6), L, L).spectral_gap(), along, rtol=1e-12)


def test_the_structure_factor_of_swept_rings_is_real():
    ds = jaxou.sweep(SpinRing, {"N": [3, 4], "K": 0.2, "V": 0.5}, observables="structure_factor")
    assert ds.structure_factor.dtype == float
    np.testing.assert_allclose(ds.structure_factor.sel(N=4), 1 / np.array([0.6, 1, 1.4, 1]))


def test_the_ring_is_a_lattice():
    ring = SpinRing(6, 0.25, 0.5)
    same = Lattice(6, {0: 1, -1: -0.375, 1: -0.125}, 1)
    assert isinstance(ring, Lattice)
    assert ring.shape == (6,)
    assert_close(ring.entropy_production_by_mode(), same.entropy_production_by_mode(), 1e-14)
    np.testing.assert_array_equal(ring.B, same.B)


@pytest.mark.parametrize(
    ("B", "D", "status", "text"),
    [
        (
            {0: 1, (1, 0): 0.6, (-1, 0): 0.6, (0, 1): -0.1},
            1,
            Status.UNSTABLE,
            r"\(π, 0\).*\(4, 0\).*−0.3,",
        ),
        (LAPLACIAN, 1, Status.UNSTABLE, r"k = \(0, 0\).*no damping"),
        (
            ONE,
            times({0: 1, (0, 1): 0.6, (0, -1): 0.6, (1, 0): -0.1, (-1, 0): -0.1}, ONE),
            Status.NOT_POSITIVE,
            r"\(0, π\).*−0.4",
        ),
        (1, {0: 1, (1, 0): 0.1}, Status.NOT_SYMMETRIC, r"k = \(π/2, 0\)"),
        (1, {0: 1, (1, 0): np.nan}, Status.NOT_FINITE, "NaN"),
    ],
)
def test_a_failure_names_its_wave_vector(B, D, status, text):
    with pytest.raises(SolveError, match=text) as error:
        Lattice((8, 6), B, D).entropy_production()
    assert error.value.status == status


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        (((), 1, 1), ValueError, "at least one axis"),
        (((4, 0), 1, 1), ValueError, "at least 1"),
        (((4, 2.5), 1, 1), TypeError, "one integer"),
        (((2**16, 2**16), 1, 1), ValueError, "fewer than"),
        (((4, 4), {1: 1}, 1), ValueError, r"such as \(1, 0\), not 1"),
        ((4, {0.5: 1}, 1), ValueError, "keys of B must be offsets"),
        ((4, {1: np.ones((2, 3))}, 1), ValueError, r"B\[1\] must be a number or a square block"),
        ((4, ONE, {0: np.eye(3)}), ValueError, r"B is 2 × 2 and D\[0\] is 3 × 3"),
        ((4, {0: [1, 2], 1: [1, 2, 3]}, 1), ValueError, "batch shapes must broadcast"),
        ((4, 1j, 1), TypeError, "must be real"),
        ((4, ONE, 1, [1, 1, -1]), ValueError, "a sign for each component"),
        ((4, ONE, 1, [1, 0]), ValueError, "parity must be"),
    ],
)
def test_bad_arguments(arguments, error, text):
    with pytest.raises(error, match=text):
        Lattice(*arguments)


def test_a_large_lattice_builds_no_matrix():
    lattice = pickle.loads(pickle.dumps(Lattice((2048, 2048), times(DRIVEN, ONE), {0: ONE})))
    assert "shape=(2048, 2048), N=8388608, B={(-1, 0): [[-0.3" in repr(lattice)
    assert "8388608" in lattice._repr_html_()
    for refused in (
        lattice.covariance,
        lattice.mobility,
        lambda: lattice.green(1),
        lambda: lattice.B,
    ):
        with pytest.raises(ValueError, match="at N = 8,388,608 needs about"):
            refused()


def test_a_subclass_with_other_matrices_has_no_modes():
    class Pinned(Lattice):
        @property
        def B(self):
            return super().B.at[0, 0].add(1)

    pinned = Pinned((2, 3), DRIVEN, 1)
    expected = OUProcess(pinned.B, 1).entropy_production()
    assert pinned.entropy_production() == pytest.approx(float(expected), rel=1e-13)
    with pytest.raises(TypeError, match="Pinned changes B or D"):
        pinned.structure_factor()


@pytest.mark.slow
def test_a_sweep_over_sizes_and_couplings():
    def model(L, V):
        return Lattice((L, 2), {0: 1, (-1, 0): -0.4 * (1 + V), (1, 0): -0.4 * (1 - V)}, 1)

    names = ["entropy_production", "entropy_production_by_mode"]
    found = jaxou.sweep(model, {"L": [3, 5], "V": [0.5, 1]}, observables=names, gradients=["V"])
    for L in 3, 5:
        q = 2 * np.pi * np.arange(L) / L
        shares = 0.64 * np.sin(q) ** 2 / (1 - 0.8 * np.cos(q))
        point = found.sel(L=L, V=1)
        np.testing.assert_allclose(point.entropy_production_by_mode[:L, 0], shares, atol=1e-14)
        assert point.d_entropy_production_d_V == pytest.approx(4 * shares.sum(), rel=1e-12)
