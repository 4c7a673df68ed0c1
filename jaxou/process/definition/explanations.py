"""What to tell someone whose process has no answer: the cause, and the remedy."""

from collections.abc import Collection, Mapping

from jaxou.base.status import Status

EXPLANATIONS: Mapping[Status, str] = {
    Status.NOT_FINITE: "B or D holds NaN or an infinity; every entry must be finite",
    Status.UNSTABLE: (
        "B is unstable: it has an eigenvalue whose real part is negative, or zero within "
        "round-off, so there is no stationary state"
    ),
    Status.SINGULAR: (
        "this quantity needs S⁻¹, and the covariance S is singular or nearly so: noise does not "
        "reach every direction. Leave out the variables that stay at zero"
    ),
    Status.NOT_SYMMETRIC: (
        "D is not symmetric. For noise σ dW, pass D = σ σᵀ/2; if the difference is only "
        "round-off, pass (D + Dᵀ)/2"
    ),
    Status.NOT_POSITIVE: (
        "D is not positive semi-definite: it gives some direction a negative variance. "
        "For noise σ dW, pass D = σ σᵀ/2"
    ),
    Status.NOT_CONVERGED: "the solver did not converge",
    Status.ILL_CONDITIONED: (
        "the problem is too ill-conditioned (B nearly unstable or far from normal, or D nearly "
        "singular): round-off alone changes the leading digits of the result"
    ),
    Status.OVERFLOW: "the result overflows the floating-point type; change the units",
    Status.SINGULAR_NOISE: (
        "this quantity needs D⁻¹, and D is singular. If the variables without noise are positions "
        "driven by velocities, pass parity= to make the entropy production finite"
    ),
    Status.MIXED_PARITY: (
        "D or a conservation law couples an even variable to an odd one, which time reversal "
        "forbids; check parity"
    ),
    Status.NOT_DIAGONAL: (
        "Φ splits into shares only if D is diagonal; use transform(M) to reach such coordinates"
    ),
    Status.NOT_ATTAINED: (
        "the process is at equilibrium, where no current has a mean, so none is the most precise"
    ),
    Status.NOT_CONSERVED: (
        "a row l of conserved is not conserved: it needs l B = 0 and l D = 0, to round-off"
    ),
}

_BY_ARGUMENT: Mapping[str, Mapping[Status, str]] = {
    "part": {
        Status.NOT_DIAGONAL: (
            "the part and the rest share noise (D couples them) or a conserved quantity, so their "
            "moves cannot be told apart, and neither the information flow nor the transfer entropy "
            "is defined. Put variables that share either on the same side"
        ),
        Status.SINGULAR_NOISE: (
            "the rest drives a variable of the part that has no noise, so the transfer entropy is "
            "not defined; put a position and its velocity on the same side"
        ),
    },
    "observed": {
        Status.SINGULAR_NOISE: (
            "an observed variable has no noise. That is allowed only for a position whose velocity "
            "has noise, and only if parity= marks the velocity as odd"
        ),
    },
}
"""The messages that replace the general ones for an observable with such an argument."""


def with_arguments(
    explanations: Mapping[Status, str], names: Collection[str]
) -> Mapping[Status, str]:
    """Extend the messages by the faults that these arguments, such as t or S0, can have."""
    if not names:
        return explanations
    faults = {Status.NOT_FINITE: f"{' or '.join(names)} is not finite"}
    if "x" in names:
        faults[Status.NOT_CONSERVED] = "x is not on the subspace L x = 0"
    if "S0" in names:
        faults[Status.NOT_SYMMETRIC] = "S0 is not symmetric"
        faults[Status.NOT_POSITIVE] = "a time is negative, or S0 is not positive semi-definite"
    extended = {k: f"{text}, or {explanations[k]}" for k, text in faults.items()}
    own = {k: text for name in names for k, text in _BY_ARGUMENT.get(name, {}).items()}
    return {**explanations, **extended, **own}
