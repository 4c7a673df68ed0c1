"""Labels in the paper's symbols."""

import re

import xarray

from jaxou.base.drawing import OBJECTIVES

_SYMBOLS = OBJECTIVES | {
    "heat_currents": "q_b",
    "covariance": "S_{mn}",
    "spin_strengths": "S_{nn}",
    "onsager": "L_{mn}",
    "irreversibility": "Q_{mn}",
    "hermitian_form": "H_{mn}",
    "mobility": r"\mu_{mn}",
    "fdr": "X_{mn}",
    "fdr_spectrum": r"\tilde X_k",
    "spectrum": r"\tilde B_k",
    "log_density": r"\ln P",
    "current": "J_m",
    "green": "G_{mn}",
    "mean_at": r"\langle x_m(t) \rangle",
    "covariance_at": "S_{mn}(t)",
    "correlation": r"C_{mn}(\tau)",
    "response": r"R_{mn}(\tau)",
    "correlation_at": "C_{mn}(t, s)",
    "response_at": "R_{mn}(t, s)",
    "entropy_production_shares": r"\Phi_m",
    "spectral_density": r"C_{mn}(\omega)",
    "entropy_production_density": r"\sigma(\omega)",
    "tau": r"\tau",
    "omega": r"\omega",
    "row": "m",
    "column": "n",
    "mode": "k",
}


def plain(text: object) -> str:
    """Escape a user's text, so that Matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def label(name: str) -> str:
    """The label of an axis for a variable or a dimension of a result."""
    if match := re.fullmatch(r"d_(.+)_d_(.+)", name):
        return f"∂{label(match[1])}/∂{label(match[2])}"
    if name in _SYMBOLS or re.fullmatch("[A-Za-z]", name):
        return f"${_SYMBOLS.get(name, name)}$"
    if match := re.fullmatch("T_([a-z]+)", name):
        return rf"$T_\mathrm{{{match[1]}}}$" if match[1] not in ("seed", "position") else match[1]
    return {"site": "site $n$", "bath": "bath $b$"}.get(name, plain(name.replace("_", " ")))


def objective(result: xarray.Dataset) -> str:
    """The name of the variable that a result is about."""
    return result.attrs.get("objective", "entropy_production")


def setting(name: str, value: str | float) -> str:
    return plain(value) if isinstance(value, str) else f"{label(name)} = {value:g}"
