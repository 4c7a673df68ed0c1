"""Families of temperature profiles, defined for every size.

A profile called with N gives the N + 1 temperatures of a network of N loops:

    RLNetwork(profiles.linear(1, 10)(8))

Given to `jaxou.sweep` as T, it combines with a swept N. A parameter may be a 1-D sequence: the
call then returns one profile for each combination, and a sweep gets a dimension `T_<parameter>`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from jaxou.base.arguments import as_numeric, as_size
from jaxou.base.ranges import long_range
from jaxou.base.types import ArrayLike

__all__ = [
    "Profile",
    "alternating",
    "disorder",
    "geometric",
    "hot_site",
    "linear",
    "step",
    "uniform",
]


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """A family of profiles with its parameters chosen. The functions of this module make them."""

    name: str
    parameters: Mapping[str, np.ndarray]
    _formula: Callable[..., np.ndarray]

    def __call__(self, N: int) -> np.ndarray:
        """The temperatures, of shape (..., N + 1), with one axis for each 1-D parameter."""
        swept = {name: x for name, x in self.parameters.items() if x.ndim}
        mesh = dict(zip(swept, np.meshgrid(*swept.values(), indexing="ij"), strict=True))
        return self._at(as_size("N", N), {**self.parameters, **mesh})

    def __repr__(self) -> str:
        def show(x: np.ndarray) -> str:
            return str(x.tolist()) if x.size <= 6 else f"[{x[0]}, …, {x[-1]}]"

        shown = ", ".join(f"{name}={show(x)}" for name, x in self.parameters.items())
        return f"{self.name}({shown})"

    def _at(self, N: int, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        """The temperatures for parameters that broadcast against each other."""
        columns = {name: np.asarray(x)[..., None] for name, x in parameters.items()}
        shape = np.broadcast_shapes(*(x.shape for x in columns.values()), (N + 1,))
        return np.broadcast_to(self._formula(np.arange(N + 1), **columns), shape).astype(float)


def uniform(value: ArrayLike = 1.0) -> Profile:
    """The uniform profile T_n = value, which is thermal equilibrium."""
    return _profile("uniform", _uniform, value=value)


def linear(left: ArrayLike, right: ArrayLike) -> Profile:
    """The profile with equal differences from T_0 = left to T_N = right."""
    return _profile("linear", _linear, left=left, right=right)


def geometric(left: ArrayLike, right: ArrayLike) -> Profile:
    """The profile with equal ratios from T_0 = left to T_N = right."""
    return _profile("geometric", _geometric, left=left, right=right)


def step(left: ArrayLike, right: ArrayLike, position: ArrayLike = 0.5) -> Profile:
    """T_n = left where n < position · N, and right from there on."""
    return _profile("step", _step, left=left, right=right, position=position)


def hot_site(base: ArrayLike, hot: ArrayLike, position: ArrayLike = 0.0) -> Profile:
    """T_n = base, except for the site nearest to position · N (the later one in a tie)."""
    return _profile("hot_site", _hot_site, base=base, hot=hot, position=position)


def alternating(even: ArrayLike, odd: ArrayLike) -> Profile:
    """T_n = even for n = 0, 2, 4, …, and odd in between."""
    return _profile("alternating", _alternating, even=even, odd=odd)


def disorder(mean: ArrayLike, std: ArrayLike, seed: ArrayLike = 0) -> Profile:
    """Independent random temperatures of the given mean and standard deviation.

    They are log-normal, so always positive, and Gaussian when the disorder is weak. A seed gives
    the same sample on every machine, and a larger N extends it. Pass `seed=range(1000)` for an
    ensemble.
    """
    return _profile("disorder", _disorder, mean=mean, std=std, seed=seed)


def _uniform(n: np.ndarray, value: np.ndarray) -> np.ndarray:
    return value


def _linear(n: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.where(n == n[-1], right, left + (right - left) * (n / n[-1]))


def _geometric(n: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.where(n == n[-1], right, left * (right / left) ** (n / n[-1]))


def _step(n: np.ndarray, left: np.ndarray, right: np.ndarray, position: np.ndarray) -> np.ndarray:
    return np.where(n / n[-1] < position, left, right)


def _hot_site(n: np.ndarray, base: np.ndarray, hot: np.ndarray, position: np.ndarray) -> np.ndarray:
    return np.where(n == np.floor(position * n[-1] + 0.5), hot, base)


def _alternating(n: np.ndarray, even: np.ndarray, odd: np.ndarray) -> np.ndarray:
    return np.where(n % 2, odd, even)


def _disorder(n: np.ndarray, mean: np.ndarray, std: np.ndarray, seed: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    seeds, which = np.unique(seed[..., 0], return_inverse=True)
    # NumPy promises a fixed stream for the raw bits only, not for its distributions.
    bits = np.array([np.random.PCG64(int(s)).random_raw(len(n)) for s in seeds])
    normal = ndtri(((bits >> 12) + 0.5) / 2**52)[which.reshape(seed.shape[:-1])]
    variance = np.log1p((std / mean) ** 2)
    return mean * np.exp(np.sqrt(variance) * normal - variance / 2)


_TEMPERATURE = ("a positive temperature", lambda x: x > 0)
_RULES: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "position": ("between 0 and 1, as a fraction of the length", lambda x: (x >= 0) & (x <= 1)),
    "std": ("at least 0", lambda x: x >= 0),
    "seed": ("a whole number from 0 to 2⁶³ − 1", lambda x: (x >= 0) & (x < 2**63) & (x % 1 == 0)),
}


def _profile(family: str, formula: Callable[..., np.ndarray], **given: ArrayLike) -> Profile:
    parameters = {}
    for name, value in given.items():
        if name == "seed" and (seeds := long_range(value)) and min(seeds[[0, -1]]) >= 0:
            parameters[name] = seeds  # an average never holds them all
            continue
        x = np.array(as_numeric(name, value, real=True))
        if x.ndim > 1 or x.size == 0:
            raise ValueError(f"{name} must be a number or a 1-D sequence, not of shape {x.shape}")
        wanted, holds = _RULES.get(name, _TEMPERATURE)
        with np.errstate(invalid="ignore"):
            bad = x[~(np.isfinite(x) & holds(x))]
        if bad.size:
            raise ValueError(f"{name} must be {wanted}, not {bad[0]}")
        parameters[name] = x.astype(np.int64 if name == "seed" else float)
    return Profile(family, parameters, formula)
