import pytest


def slow_but(values, *kept):
    """Parameters of which the default run takes only some."""
    return [x if x in kept else pytest.param(x, marks=pytest.mark.slow) for x in values]
