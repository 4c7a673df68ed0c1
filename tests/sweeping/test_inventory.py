"""Two copies of a user's module, as a caller and a worker would have them."""

import sys
import types

import pytest

from jaxou.sweeping.user_code import inventory

MODULE = """
import dataclasses, enum, functools, jax, numpy as np, pandas, types
import helpers

CALLS, CACHE, UNUSED = 0, {}, 1
TABLE, OPTIONS = np.arange(9.0), {"modes": ["rl", 2]}
SPACE, KEY = types.SimpleNamespace(gain=1), jax.random.key(0)

Mode = enum.Enum("Mode", "A")
FRAME, BY_MODE = pandas.DataFrame({"K": [21.0], "note": ["cold"]}), {Mode.A: 23}

class Touchy:
    def __getattr__(self, key):
        raise KeyError(key)
TOUCHY = Touchy()

@jax.custom_jvp
def smooth(x):
    return x
smooth.defjvp(lambda x, dx: (x[0], 27 * dx[0]))

class Base:
    @classmethod
    def make(cls):
        return 29
    __slots__ = ()
    offset = 0.5
    @property
    def shift(self):
        return self.offset + 4

@dataclasses.dataclass(slots=True)
class Bath(Base):
    heat: float

BATH = Bath(1.5)

@jax.jit
def compiled(x):
    return 7 * x

def scaled(factor):
    return lambda x: factor * x
double, triple = scaled(2.25), scaled(3)

def plain(x, floor=1e-30):
    global CALLS
    CALLS += 1
    parts = [TABLE[i] for i in range(3)], OPTIONS, CACHE, SPACE, BATH, KEY
    from helpers import MASS
    others = FRAME, BY_MODE, TOUCHY, smooth
    return helpers.spring(x) + compiled(x) + double(x) + triple(x), parts, others

model = functools.partial(plain, x=11)
"""
HELPERS = "STIFFNESS, MASS = 13, 31\ndef spring(x): return STIFFNESS * x"


def taken(monkeypatch, old="", new=""):
    for name, text in [("helpers", HELPERS), ("lab", MODULE)]:
        monkeypatch.setitem(sys.modules, name, module := types.ModuleType(name))
        exec(text.replace(old, new), vars(module))
    return inventory.take(module.model)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("13", "14", "helpers.STIFFNESS is 14 there, and 13 here"),
        ("STIFFNESS * x", "STIFFNESS / x", "the code of helpers.spring differs"),
        ("9.0)", "9.0) + 1e-9", "some values of lab.TABLE differ"),
        ('"rl"', '"rc"', "lab.OPTIONS['modes'][0] is 'rc' there, and 'rl' here"),
        ("gain=1", "gain=2", "lab.SPACE.gain is 2 there"),
        ("key(0)", "key(1)", "lab.KEY is"),
        ("1.5", "2.5", "lab.BATH.heat is 2.5 there"),
        ("0.5", "0.6", "Base.offset is 0.6 there"),
        ("+ 4", "+ 5", "the code of Base.shift differs"),
        ("7 * x", "8 * x", "the code of lab.compiled differs"),
        ("2.25", "2.5", "factor in lab.double is 2.5 there"),
        ("21.0", "22.0", "lab.FRAME['K'] is [22.] there"),
        ("cold", "warm", "lab.FRAME['note'] is"),
        ("23", "24", "lab.BY_MODE[<Mode.A: 1>] is 24 there"),
        ("27", "28", "the code of lab.smooth.jvp differs"),
        ("29", "30", "the code of Base.make differs"),
        ("31", "32", "helpers.MASS is 32 there"),
        ("1e-30", "2e-30", "the defaults of the model"),
        ("x=11", "x=12", "the model.keywords['x'] is 12 there"),
    ],
)
def test_a_difference_is_named(monkeypatch, old, new, message):
    assert message in inventory.difference(taken(monkeypatch), taken(monkeypatch, old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0, {}, 1", "5, {1: 2}, 3"),
        ("9.0)", "9.0) * (1 + 2e-16)"),
        ("def plain", "# a comment\ndef plain"),
    ],
)
def test_counters_caches_round_off_and_comments_are_no_difference(monkeypatch, old, new):
    assert inventory.difference(taken(monkeypatch), taken(monkeypatch, old, new)) is None
