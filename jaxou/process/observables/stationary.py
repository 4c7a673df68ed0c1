"""The stationary state: a Gaussian with the covariance S."""

import math

import jax.numpy as jnp
from jax import Array

from jaxou.base.status import Status
from jaxou.linalg.cholesky import Factors, factor
from jaxou.linalg.matrices import apply, diagonal
from jaxou.process.observables.arguments import State
from jaxou.process.observables.declaration import MATRIX, VECTOR, Observable, observable
from jaxou.process.observables.problem import Formula, Problem
from jaxou.stationary.options import Quantity


@observable(dims=MATRIX)
def covariance(p: Problem) -> Array:
    """S = ⟨x xᵀ⟩, from B S + S Bᵀ = 2D. It is exactly symmetric."""
    return p.solve(Quantity.COVARIANCE)


@observable(dims=VECTOR)
def spin_strengths(p: Problem) -> Array:
    """The variances S_nn = ⟨x_n²⟩."""
    return diagonal(covariance(p))


@observable
def log_density(p: Problem, x: State) -> Array:
    """ln P(x) = −½ xᵀ S⁻¹ x − ½ ln det(2π S)."""
    S = factor(p.invertible(covariance(p)))
    p.refuse(~S.definite | S.ill_conditioned, Status.SINGULAR)
    square = (apply(S.whitening, jnp.where(p.inside, x, 0)) ** 2).sum(axis=-1)
    return -(square + S.log_determinant + p.n * math.log(2 * math.pi)) / 2


@Formula
def factors(p: Problem, covariance: Array) -> Factors:
    """Factors R and W of a covariance C of the variables, with R Rᵀ = C and W C Wᵀ = 1."""
    return factor(covariance)


def stationarity(p: Problem) -> Array:
    """Fail where there is no stationary state. The value, max |S|, only shows an overflow."""
    return abs(covariance(p)).max(axis=(-2, -1), initial=0)


require_stationary_state: Observable[[]] = Observable(stationarity, (), float, solves=True)
