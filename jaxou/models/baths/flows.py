"""The heat into each bath and the entropy that it carries, by a solve or by superposition.

The heat is linear in the temperatures, as S is. So if many profiles share the matrices, one solve
for each bath gives the conductances, and each profile then costs O(baths²).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import INFINITE, Solution, Status, first_failure
from jaxou.linalg.batched import matmul
from jaxou.linalg.equations.accuracy import Accuracy
from jaxou.linalg.equations.compensated import Wide
from jaxou.linalg.inverse import invert
from jaxou.linalg.matrices import MATRIX, epsilon, inner, symmetric_part
from jaxou.linalg.wide import row_products, scaled_rows
from jaxou.models.baths.balance import Balance, Baths, solve_balance, with_derivatives_of
from jaxou.process.definition.pytree import fill_padding
from jaxou.stationary.options import Quantity
from jaxou.stationary.primitive import ProcessArrays, solve_stationary
from jaxou.transforms.tiling import map_tiles

TILE = 2**22
"""The most entries that one of the matrices has, over all items that are solved at once."""


class Flows(NamedTuple):
    """The heat into each bath, the sum of these, and Σ heat/T over the baths with T > 0."""

    heat: Array
    power: Array
    entropy: Array
    status: Array
    residual: Array
    cancelled: Array
    """Whether the terms of the entropy cancel so far that it is inaccurate."""

    def entropy_production(self, T: Array) -> Solution:
        """Σ heat/T over all baths, which is ∞ if heat flows into one at T = 0."""
        infinite = ((T == 0) & (self.heat > 0)).any(axis=-1)
        checks = (infinite, INFINITE), (self.cancelled, Status.ILL_CONDITIONED)
        return Solution(self.entropy, first_failure(self.status, *checks), self.residual)


def solve_flows(method: str, n: int | Array, baths: Baths) -> Flows:
    """The flows of each item, from a solve of its own. All arrays have one batch shape."""
    return flows_of(solve_balance(method, baths, n), baths, n)


def flows_of(balance: Balance, baths: Baths, n: int | Array) -> Flows:
    """Sum the flows in twice the precision, with derivatives from formulas that do not cancel."""
    (K, C, T, *_), (Z, _, noise, *_) = lax.stop_gradient((baths, balance))
    exact = row_products(C, Z)
    flowing = (abs(exact.high) > noise).any(axis=-1, keepdims=True)
    exact = Wide(*(jnp.where(flowing, x, 0) for x in exact))
    heat = with_derivatives_of((balance.Z.high * baths.C).sum(axis=-1), exact.high)

    total = jnp.where((K == K.mT).all(axis=MATRIX), 0, row_products(jnp.ones_like(T), exact).high)
    formula = work(balance, baths, n)
    if baths.J is not None:
        formula += baths.coldest[..., 0] * inner(baths.J, baths.curl)
    power = with_derivatives_of(formula, total)

    # 1/T has to be known to twice the precision too.
    coldness = jnp.where(T > 0, 1 / jnp.where(T > 0, T, 1), 0)
    one = scaled_rows(T, Wide.of(coldness[..., None]))
    rest = coldness * ((1 - one.high) - one.low)[..., 0]
    entropy = row_products(coldness, exact).plus((rest * exact.high).sum(axis=-1)).rounded()
    entropy = with_derivatives_of(entropy_of(heat, power, baths.T)[0], entropy)
    return Flows(heat, power, entropy, balance.status, balance.residual, balance.status != 0)


def work(balance: Balance, baths: Baths, n: int | Array) -> Array:
    """The total heat plus T̄ tr(J K), by a formula that is proportional to K − Kᵀ."""
    flow = matmul(baths.C.mT, balance.Z.high)
    flow = flow if baths.J is None else flow + matmul(baths.J, balance.X.high)
    return inner(flow, matmul(baths.curl, compliance(baths, n)))


def compliance(baths: Baths, n: int | Array) -> Array:
    """K⁻¹, which exists wherever a stationary state does."""
    return invert(fill_padding(baths.K, n)).value


def entropy_of(heat: Array, power: Array, T: Array) -> tuple[Array, Array]:
    """Σ heat/T over the baths with T > 0, and whether its terms cancel too far.

    It is summed as Σ heat (1/T − 1/T̄) + power/T̄, whose terms are of second order near equilibrium.
    T̄ is the temperature of the bath with the most heat.
    """
    size = jnp.where(T > 0, abs(lax.stop_gradient(heat)), -1)
    chosen = (size == size.max(axis=-1, keepdims=True)) & (T > 0)
    reference = lax.stop_gradient(jnp.where(chosen, T, 0).max(axis=-1, keepdims=True))
    reference = jnp.where(reference > 0, reference, 1)
    terms = heat * jnp.where(T > 0, (reference - T) / jnp.where(T > 0, T, 1), -1)
    total = terms.sum(axis=-1) + power
    allowed = Accuracy.of(T).promised * (abs(total) + abs(power))
    return total / reference[..., 0], epsilon(T) * abs(terms).sum(axis=-1) > allowed


class Conductances(NamedTuple):
    """The flows as a linear function of the temperatures."""

    G: Array
    """G_ab ≥ 0, the heat into bath a for a unit of T_b. The diagonal is not used."""
    uniform: Array
    """The heat into each bath if all have T = 1. It is 0 for a symmetric K."""
    power: Array
    """The total heat for a unit of each temperature, and last for T = 1 everywhere."""
    status: Array
    residual: Array

    @classmethod
    def of(cls, solve: Callable[..., Flows], baths: Baths, *others: Array) -> "Conductances":
        """Solve once for each bath, and once at a uniform temperature."""
        heat, power, _, status, residual, _ = for_each_bath(solve, baths, *others, and_uniform=True)
        G, power = jnp.moveaxis(heat[:-1], 0, -1), jnp.moveaxis(power, 0, -1)
        return cls(G, heat[-1], power, status.max(axis=0), residual.max(axis=0))

    def at(self, T: Array) -> Flows:
        """The flows at these temperatures. Only their differences drive a symmetric K."""
        heat = T * self.uniform + (self.G * (T[..., None, :] - T[..., None])).sum(axis=-1)
        coldest = lax.stop_gradient(T.min(axis=-1, keepdims=True))
        power = ((T - coldest) * self.power[..., :-1]).sum(axis=-1)
        power += coldest[..., 0] * self.power[..., -1]
        entropy, cancelled = entropy_of(heat, power, T)
        status, residual = (jnp.broadcast_to(x, power.shape) for x in (self.status, self.residual))
        return Flows(heat, power, entropy, status, residual, cancelled)


def superposed_covariance(baths: Baths, n: int | Array) -> Solution:
    """S = Σ T_b S_b. Its terms are all positive, so each entry keeps its accuracy."""

    def solve(one: Baths) -> Solution:
        B, D = matmul(one.kinetic, one.K), matmul(one.C.mT, one.T[..., None] * one.C)
        system = ProcessArrays(fill_padding(B, n), fill_padding(D, n), one.parity)
        return solve_stationary(Quantity.COVARIANCE, "auto", system)

    each, *checks = for_each_bath(solve, baths)
    S = jnp.einsum("...b,b...mn->...mn", baths.T, each, precision=lax.Precision.HIGHEST)
    status, residual = (jnp.broadcast_to(x.max(axis=0), S.shape[:-2]) for x in checks)
    return Solution(symmetric_part(S), status, residual)


def profiles_per_system(baths: Baths) -> int:
    """How many temperature profiles share each set of matrices."""
    return math.prod(baths.T.shape[:-1]) // max(1, math.prod(baths.K.shape[:-2]))


def is_superposed(baths: Baths, method: str) -> bool:
    """Whether one solve for each bath is cheaper than one for each profile."""
    return method == "auto" and profiles_per_system(baths) > baths.T.shape[-1] + 1


def for_each_bath(
    function: Callable[..., Any], baths: Baths, *others: Array, and_uniform: bool = False
) -> Any:
    """The results, on a new first axis, for T = 1 in each bath in turn and 0 in the others."""
    count, systems = baths.T.shape[-1], baths.K.shape[:-2]
    T = jnp.eye(count + and_uniform, count, dtype=baths.T.dtype).at[count:].set(1)
    baths, others = jax.tree.map(lambda x: x[None], (baths, others))
    return in_tiles(
        function, baths._replace(T=T.reshape(len(T), *[1] * len(systems), count)), *others
    )


def in_tiles(function: Callable[..., Any], baths: Baths, *others: Any) -> Any:
    """Broadcast the arguments to one batch, and apply a function to one tile of it at a time."""
    batch = jnp.broadcast_shapes(baths.T.shape[:-1], baths.K.shape[:-2])
    arguments, rank = (baths, *others), len(batch)
    entries = max(math.prod(x.shape[rank:]) for x in jax.tree.leaves(arguments))
    if not batch or math.prod(batch) * entries <= TILE:
        return function(
            *jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[rank:]), arguments)
        )

    @jax.checkpoint
    def one_tile(items: Array) -> Any:
        places = jnp.unravel_index(items, batch)

        def pick(x: Array) -> Array:
            return x[tuple(i * (length > 1) for i, length in zip(places, x.shape, strict=False))]

        return function(*jax.tree.map(pick, arguments))

    results = map_tiles(one_tile, max(1, TILE // entries), jnp.arange(math.prod(batch)))
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results)
