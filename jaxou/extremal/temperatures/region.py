"""The feasible set in the variables of the search, and the exact projection onto it.

In a box the variable is x = ln(T/scale)/unit, which keeps T positive and makes the search the same
in any units. A fixed mean or standard deviation is a plane or a sphere in T itself, so there
x = (T/scale − 1)/unit, and the constraints read mean(x) = 0 and std(x) = 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROOT_STEPS = 200
_LONGEST_STEP = 2  # in ln T

AnyArray = TypeVar("AnyArray", Array, np.ndarray)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Region:
    """The temperature profiles that meet the constraints. Most methods take one profile x.

    The fields are NumPy's arrays on the host, and JAX's in a compiled program.
    """

    coldest: Any
    """The lower bound on each temperature. `hottest` is the upper one."""
    hottest: Any
    lower: Any
    upper: Any
    """`lower` and `upper` are the same two bounds, in x."""
    weight: Any
    """1 for each site, and 0 for the padding, which is pinned."""
    scale: Any
    unit: Any
    fixed_mean: bool = field(metadata={"static": True})
    fixed_std: bool = field(metadata={"static": True})

    @property
    def is_box(self) -> bool:
        return not (self.fixed_mean or self.fixed_std)

    def temperatures(self, x: Array) -> Array:
        """Convert x to T. A site at a bound gets exactly the caller's number."""
        lower, upper = self.lower, self.upper
        T = self.scale * (jnp.exp(self.unit * x) if self.is_box else 1 + self.unit * x)
        T = jnp.clip(T, self.coldest, self.hottest)
        return jnp.where(x <= lower, self.coldest, jnp.where(x >= upper, self.hottest, T))

    def stretch(self, T: AnyArray) -> AnyArray:
        """The derivative dT/dx at each site."""
        return self.unit * (T if self.is_box else self.scale + 0 * T)

    def longest_step(self, T: np.ndarray) -> np.ndarray:
        """The longest step in x that the descent may take from each of these profiles."""
        return _LONGEST_STEP * (T / self.stretch(T)).max(axis=-1)

    def _mean(self, x: Array) -> Array:
        return (self.weight * x).sum() / self.weight.sum()

    def is_feasible(self, x: Array) -> Array:
        """Whether x has the fixed mean and spread, to the round-off of x and of T."""
        mean = self._mean(x)
        std = jnp.sqrt(self._mean((x - mean) ** 2))
        violation = jnp.maximum(self.fixed_mean * abs(mean), self.fixed_std * abs(std - 1))
        return violation <= jnp.finfo(x.dtype).eps * (64 * abs(x).max() + 8 / self.unit)

    def project(self, y: Array, free: Array | bool = True) -> Array:
        """The nearest feasible point. It is clip(a + b y), so two scalar equations find it.

        Sites that are not `free` stay where they are, or shrinking onto the sphere would lift them
        off their bounds at every step.
        """
        held = jnp.clip(y, self.lower, self.upper)
        lower, upper = (jnp.where(free, bound, held) for bound in (self.lower, self.upper))
        if self.is_box:
            return jnp.clip(y, lower, upper)
        centre = self._mean(y)

        def inside(x: Array) -> Array:
            return self.weight * ((x > lower) & (x < upper))

        def levelled(b: Array) -> Array:
            """The profile clip(a + b y) for this b, with a set by the fixed or free mean."""

            def point(s: Array) -> Array:
                return jnp.clip(s + b * (y - (centre if self.fixed_mean else s)), lower, upper)

            def equation(s: Array) -> tuple[Array, Array]:
                x = point(s)
                if self.fixed_mean:
                    return self._mean(x), self._mean(inside(x))
                return s - self._mean(x), 1 - (1 - b) * self._mean(inside(x))

            reach = b * abs(y - centre).max() if self.fixed_mean else 0
            guess = jnp.zeros_like(centre) if self.fixed_mean else centre
            return point(_root(equation, lower.min() - reach, upper.max() + reach, guess))

        if not self.fixed_std:
            return levelled(jnp.ones_like(centre))

        def spread(b: Array) -> tuple[Array, Array]:
            x = levelled(b)
            mean, free = self._mean(x), inside(x)
            motion = free * (y - mean)
            share = self._mean(free)
            if self.fixed_mean:
                motion -= free * self._mean(motion) / jnp.where(share > 0, share, 1)
            else:
                motion += free * (1 - b) * self._mean(motion) / (1 - (1 - b) * share)
            std = jnp.sqrt(self._mean((x - mean) ** 2))
            return std - 1, self._mean((x - mean) * motion) / std

        one = jnp.ones_like(centre)
        return levelled(_root(spread, 0 * one, 1e12 * one, one))

    def tangent(self, x: AnyArray, free: AnyArray, vector: AnyArray) -> AnyArray:
        """The part of a vector that moves only free sites, and keeps the mean and the spread.

        It also takes a batch, and NumPy's arrays.
        """
        vector = free * vector
        if self.is_box:
            return vector
        plane = free * self.fixed_mean * self.weight
        centred = x - _dot(self.weight, x) / self.weight.sum()
        sphere = _without(free * self.fixed_std * self.weight * centred, plane)
        significant = _dot(sphere, sphere) > 1e-20 * (1 + _dot(x, x))
        return _without(_without(vector, plane), significant * sphere)

    def free_sites(self, x: Array, gradient: Array) -> Array:
        """All sites but those that a small step downhill would press against their bound."""
        lower, upper = self.lower, self.upper
        if self.is_box:
            blocked = ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))
            return ~blocked & (lower < upper)
        size = abs(gradient * (lower < upper)).max()
        probe = self.project(x - 1e-6 * gradient / jnp.where(size > 0, size, 1))
        return ~(((x <= lower) & (probe <= lower)) | ((x >= upper) & (probe >= upper)))


def variables(T: np.ndarray, scale: float, unit: float, is_box: bool) -> np.ndarray:
    """Convert any number of profiles from T to x, in NumPy."""
    excess = (T - scale) / scale
    if not is_box:
        return excess / unit
    return np.where(abs(excess) < 0.5, np.log1p(excess.clip(min=-0.5)), np.log(T / scale)) / unit


def _dot(a: AnyArray, b: AnyArray) -> AnyArray:
    return (a * b).sum(axis=-1, keepdims=True)


def _without(vector: AnyArray, normal: AnyArray) -> AnyArray:
    square = _dot(normal, normal)
    return vector - normal * _dot(normal, vector) / (square + (square == 0))


def _root(
    equation: Callable[[Array], tuple[Array, Array]], low: Array, high: Array, guess: Array
) -> Array:
    """The zero of an increasing function that also gives its slope: Newton within a bracket."""
    eps = jnp.finfo(guess.dtype).eps

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, _, count = state
        value, slope = equation(x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
        newton = x - value / slope
        # The bracket may span many decades, so it is halved on a logarithmic scale.
        middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        done = abs(value) <= 4 * eps * (1 + abs(x * jnp.nan_to_num(slope)))
        following = jnp.where((low < newton) & (newton < high), newton, middle)
        done |= high - low <= 4 * eps * (abs(x) + eps)
        return jnp.where(done, x, following), low, high, done, count + 1

    x = jnp.clip(guess, low, high)
    start: tuple[Array, ...] = (x, low, high, jnp.array(False), jnp.array(0))
    return lax.while_loop(lambda s: ~s[3] & (s[4] < _ROOT_STEPS), step, start)[0]
