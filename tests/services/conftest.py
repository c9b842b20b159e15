import pytest

from helpers.serving import HOST, KEY, free_ports, listens, started, until
from helpers.support import optional


@pytest.fixture(autouse=True)
def key(monkeypatch):
    monkeypatch.setenv("TILED_API_KEY", KEY)


@pytest.fixture(scope="session")
def tiled_url(tmp_path_factory):
    """A real Tiled server, started as the manual says."""
    optional("tiled", "tiled")
    folder, (port,) = tmp_path_factory.mktemp("tiled"), free_ports(1)
    with started(folder / "log.txt", "serving", "tiled", folder / "store", "--port", port):
        until(lambda: listens(port))
        yield f"http://{HOST}:{port}"


@pytest.fixture
def stored(tiled_url):
    """What the server has of a run, through Tiled's own client."""
    from tiled.client import from_uri

    client = from_uri(tiled_url, api_key=KEY)
    yield lambda key: client.get(key, {})
    client.context.close()
