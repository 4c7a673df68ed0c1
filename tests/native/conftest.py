import pytest

from jaxou.native.cpu import library


@pytest.fixture(autouse=True)
def _needs_the_native_kernels():
    if not library.backend().instruction_set:
        pytest.skip(f"the back end is {library.backend()}")
