"""Φ of a `BathSystem`: superposed, from B and D, or from the departure from equilibrium."""

from jax import Array

from jaxou.base.status import Solution
from jaxou.models.baths.entropy import near_equilibrium, visible_flows
from jaxou.models.baths.flows import Conductances, is_superposed
from jaxou.models.baths.model import FAR, BathSystem
from jaxou.process.observables.dissipation import entropy_production
from jaxou.process.observables.problem import Problem
from jaxou.stationary.options import Quantity


@entropy_production.shortcut(BathSystem)
def bath_system_entropy_production(p: Problem[BathSystem]) -> Array:
    def each(process: BathSystem) -> Solution:
        dense = process._solve(Quantity.ENTROPY, "auto")
        is_far = p.process._layout == FAR
        return dense if is_far else near_equilibrium(process._baths(), process._n, dense)

    baths = p.process._baths()
    has_spare_baths = isinstance(p.n, int) and p.process._bath_count > p.n
    if has_spare_baths or not is_superposed(baths, p.method):
        return p.accept(p.process._item_by_item(each))
    p.require(p.process._validity_of_baths())
    solve, others, least = visible_flows(baths, p.n)
    flows = Conductances.of(solve, baths, *others).at(baths.T)
    solution = flows.entropy_production(baths.T)
    if least is None:
        return p.accept(solution)
    failed = (flows.status != 0) | flows.cancelled | (flows.entropy < least)
    return p.accept(p.process._unless(failed & (p.status == 0), solution, each))
