"""Notice that a function draws random numbers, which JAX would draw once and then keep."""

import contextlib
import inspect
import pickle
import random
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxou.sweeping.user_code import inventory

_KINDS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
_JITTED = type(jax.jit(abs))
_MAKERS = {"default_rng", "RandomState", "Generator", "Random", "SystemRandom", "secrets"}

HOW_TO_SEED = (
    "To seed it, give the model a parameter such as seed, sweep that over range(draws), and draw "
    "from np.random.default_rng(seed) or, much faster, from jax.random.key(seed)"
)


class Randomness:
    """The generators that a function can reach: the global ones, and those in its own code."""

    def __init__(self, function: object) -> None:
        reached = [*inventory.reached(function)]
        owners = (
            x.__self__ if inspect.isroutine(x) and hasattr(x, "__self__") else x
            for _, x, _ in reached
        )
        found = (getattr(x, "bit_generator", x) for x in owners if isinstance(x, _KINDS))
        own = {id(x): x for x in found if not isinstance(x, random.SystemRandom)}
        self._generators: list[Any] = [np.random, random, *own.values()]
        codes = (c for _, x, is_own in reached if is_own for c in inventory.codes(x.__code__))
        self.makes_generators = any(_MAKERS & {*code.co_names} for code in codes)
        """Whether it seems to make a generator of its own, which may have no seed."""
        self._jitted = [x for _, x, _ in reached if _is_users_jit(x)]
        """The user's functions under `jax.jit`, which keep the draws of their first call."""

    def shows_in(self, call: Callable[[], str], thoroughly: bool) -> bool:
        """Whether a call, which gives a hash of its result, differs from one time to the next.

        A single coin often falls the same way twice, so a thorough test of a function that makes
        its own generator takes many calls. Another thread may draw from a global generator, so
        one counts only if every call moves it on.
        """

        def afresh() -> str:
            for function in self._jitted:
                function.clear_cache()
            return call()

        first, moving = afresh(), set(range(len(self._generators)))
        for count in range(1, 32):
            before = [pickle.dumps(_state(x)) for x in self._generators]
            if afresh() != first:
                return True
            moving = {i for i in moving if pickle.dumps(_state(self._generators[i])) != before[i]}
            if moving and count == 3:
                return True
            if not moving and not (thoroughly and self.makes_generators):
                break
        return False

    @contextlib.contextmanager
    def seeded(self, seed: int | None) -> Iterator[None]:
        """Start the generators from a seed, or from fresh entropy, and put them back afterwards.

        Workers hold copies of one generator, and a resumed script starts it again. Without fresh
        entropy they would repeat each other's draws.
        """
        saved = [_state(x) for x in self._generators]
        seeds = np.random.SeedSequence(seed).spawn(len(saved))
        try:
            for generator, child in zip(self._generators, seeds, strict=True):
                if isinstance(generator, np.random.BitGenerator):
                    generator.state = type(generator)(child).state
                else:
                    words = child.generate_state(4)
                    generator.seed(words if hasattr(generator, "get_state") else words.tobytes())
            with jax.disable_jit() if self._jitted else contextlib.nullcontext():
                yield
        finally:
            for generator, state in zip(self._generators, saved, strict=True):
                if isinstance(generator, np.random.BitGenerator):
                    generator.state = state
                else:
                    (getattr(generator, "set_state", None) or generator.setstate)(state)


def _is_users_jit(x: object) -> bool:
    return isinstance(x, _JITTED) and any(is_own for *_, is_own in inventory.reached(x))


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    return generator.get_state(False) if hasattr(generator, "get_state") else generator.getstate()
