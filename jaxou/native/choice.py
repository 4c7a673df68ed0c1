"""The environment variable with which a user chooses a back end."""

import os

VARIABLE = "JAXOU_BACKEND"
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")


def chosen() -> str:
    """The variable's value, which is "auto" if it is not set."""
    wanted = os.environ.get(VARIABLE, "").strip().lower() or "auto"
    choices = ("auto", "portable", "native", *INSTRUCTION_SETS, "cuda", "emulated")
    if wanted not in choices:
        raise ValueError(f"{VARIABLE} must be one of {', '.join(choices)}, not {wanted!r}")
    return wanted
