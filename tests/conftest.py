import importlib.util

import pytest
from hypothesis import HealthCheck, settings
from PIL import Image

from tests.support import PATIENCE_S
from tests.support.inputs import signals
from tests.support.peer import Peer
from tests.support.postgres import Postgres
from tests.support.processes import Server

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

_PATIENT = f"sip_t1_s = 0.25\ncommand_timeout_s = {PATIENCE_S}\ndead_call_s = 600"


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory):
    """It outwaits a stall, and a silent peer or absent console for as long as a test may run."""
    config = f"{_PATIENT}\nconsole_grace_s = 600"
    with Server(tmp_path_factory.mktemp("server"), config=config) as server:
        yield server


@pytest.fixture
def server(shared_server):
    """One server for most tests, so each also shows that the ones before did it no harm."""
    yield shared_server
    shared_server.hang_up_all()


@pytest.fixture
def peer(server):
    with Peer(server.sip_port) as peer:
        yield peer


@pytest.fixture(scope="session")
def shared_hasty_server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("hasty"), config="sip_t1_s = 0.05") as server:
        yield server


@pytest.fixture
def hasty_server(shared_hasty_server):
    """For tests of SIP's timers: it repeats a message within 0.4 s, and gives up after 3.2 s."""
    yield shared_hasty_server
    shared_hasty_server.hang_up_all()


@pytest.fixture
def hasty_peer(hasty_server):
    with Peer(hasty_server.sip_port) as peer:
        yield peer


@pytest.fixture
def watchful_server(tmp_path):
    """It soon takes back the calls of a console that has gone, as a centre's server does."""
    with Server(tmp_path, config=_PATIENT) as server:
        yield server


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as postgres:
        yield postgres


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request):
    """The URL of an empty database, or None for the data folder's own."""
    if request.param == "postgresql":
        return request.getfixturevalue("postgres").new_database()
    return None


@pytest.fixture(params=["pjsua2", "builtin"])
def stack(request):
    if request.param == "pjsua2" and importlib.util.find_spec("pjsua2") is None:
        pytest.skip("pjsua2 has no wheel for this platform")
    return request.param


@pytest.fixture(scope="session")
def chart_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("camera") / "chart.png"
    Image.fromarray(signals.chart()).save(path)
    return path
