"""An observable's one definition gives an ordinary method."""

import inspect
import pickle
import types
import typing

import jax
import numpy as np
import pytest

from jaxou import OUProcess, RLNetwork, SpinRing
from jaxou.process.observables.declaration import OBSERVABLES

ROTOR = OUProcess([[3, 0.5], [-0.5, 3]], np.eye(2))
NEEDS_NO_SOLVE = (
    "spectrum spectral_gap green mean_at covariance_at correlation_at response response_at"
)


def owner(name):
    return RLNetwork if hasattr(RLNetwork, name) else SpinRing


def test_every_observable_is_a_method_with_its_options():
    for name in OBSERVABLES:
        parameters = inspect.signature(getattr(owner(name), name)).parameters.values()
        options = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
        solving = {} if name in NEEDS_NO_SOLVE.split() else {"method": "auto"}
        assert options == solving | {"full_output": False}


def test_help_shows_the_arguments_the_formula_and_the_shape():
    method = SpinRing(3, 0.1, 1).covariance_at
    assert str(inspect.signature(method)).startswith(
        "(t: ArrayLike, S0: ArrayLike | None = None, *"
    )
    assert method.__doc__.startswith("S(t) = G S0 Gᵀ")
    assert method.__doc__.endswith("The result has shape (..., *t.shape, N, N).")


def test_a_method_is_a_function_of_the_process():
    assert jax.jit(OUProcess.entropy_production)(ROTOR) == pytest.approx(1 / 6, rel=1e-14)
    assert ROTOR.mean_at(x0=[1, 0], t=0).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ROTOR.green(), r"green\(\): missing a required argument: 't'"),
        (lambda: ROTOR.green(None), "t must be a number"),
        (lambda: ROTOR.green(1, method="auto"), "unexpected keyword argument 'method'"),
        (lambda: ROTOR.covariance("schur"), "too many positional arguments"),
    ],
)
def test_a_wrong_call_is_named(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_the_types_name_the_arguments_of_the_formulas():
    for name in OBSERVABLES:
        (protocol,) = typing.get_args(typing.get_type_hints(owner(name))[name])
        actual = inspect.signature(getattr(owner(name), name)).parameters
        method = {
            "__module__": protocol.__module__,
            "__qualname__": f"{protocol.__name__}.__call__",
        }
        overloads = typing.get_overloads(types.SimpleNamespace(**method))
        assert len(overloads) == 3
        for overload in overloads:
            *arguments, options = inspect.signature(overload).parameters.values()
            (keywords,) = typing.get_args(options.annotation)
            assert {*(x.name for x in arguments), *keywords.__annotations__} == {*actual}, name
            assert [(x.name, x.default) for x in arguments] == [
                (x.name, x.default) for x in actual.values() if x.kind is not x.KEYWORD_ONLY
            ]


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("process.core", "OUProcess"),
        ("models.chain", "SpinChain"),
        ("models.chain.model", "SpinChain"),
        ("models.ring", "SpinRing"),
        ("models.cyclic", "CyclicProcess"),
        ("models.networks", "RLNetwork"),
        ("models.networks.model", "RCNetwork"),
        ("models.baths.model", "BathSystem"),
        ("linalg.status", "Solution"),
        ("fitting.result", "Fit"),
        ("fitting.recording", "Recording"),
        ("fitting.inference", "Scatter"),
        ("extremal.result", "ExtremalProfile"),
    ],
)
def test_the_names_in_pickles_of_earlier_releases_are_found(module, name):
    assert pickle.loads(f"cjaxou.{module}\n{name}\n.".encode()).__name__ == name
