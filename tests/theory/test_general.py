import ast

import numpy as np
import pytest

from jaxou import OUProcess, SpinChain, theory

from oracles import assert_close, positive, stable


@pytest.mark.slow
def test_two_variables(rng):
    B, D = stable(rng, 2, (50,)), positive(rng, 2, (50,))
    for name, expected in theory.general.two_variables(B, D)._asdict().items():
        assert_close(getattr(OUProcess(B, D), name)(method="schur"), expected, 1e-12)


@pytest.mark.slow
def test_sums_over_eigenvectors(rng):
    B, D = stable(rng, 6, (3,)), positive(rng, 6)
    process = OUProcess(B, D)
    assert_close(theory.general.biorthogonal_covariance(B, D), process.covariance(), 1e-11)
    assert_close(
        theory.general.biorthogonal_irreversibility(B, D), process.irreversibility(), 1e-11
    )


@pytest.mark.parametrize("V", [0.5, 1])
def test_an_ill_conditioned_eigenbasis_is_refused(V):
    chain = SpinChain(40, 0.4, V)
    with pytest.raises(ValueError, match="eigenvectors of B are ill-conditioned"):
        theory.general.biorthogonal_covariance(chain.B, chain.D)


def test_theory_and_the_solvers_never_import_each_other(root):
    for path in (root / "jaxou").glob("*/**/*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        imported = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        ours = [module for module in imported if module.startswith("jaxou")]
        if path == root / "jaxou/base/types.py":
            assert not ours  # so that both sides may share its annotations
        ours = [module for module in ours if module != "jaxou.base.types"]
        assert all(("theory" in module) == (path.parent.name == "theory") for module in ours), path


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.ring.mass([0.1, 0.6]), "K must lie between"),
        (lambda: theory.ring.entropy_production(2.5, 0.1, 1), "N must be a whole number"),
        (lambda: theory.chain.entropy_production(5, 0.1, 1), "N = 2, 3 and 4 only"),
        (lambda: theory.chain.covariance(2, 1.5, 0), "unstable"),
        (lambda: theory.networks.amplitude_trace("LC", 3), "kind must be"),
        (lambda: theory.general.two_variables(-np.eye(2), np.eye(2)), "unstable"),
    ],
)
def test_arguments_outside_the_domain_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
