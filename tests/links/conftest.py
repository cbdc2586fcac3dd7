import pytest

from tests.support.links import Network


@pytest.fixture
def network():
    with Network() as network:
        yield network
