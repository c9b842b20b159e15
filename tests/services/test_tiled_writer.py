"""Bluesky's own TiledWriter, with stock plans on the devices and with a scan."""

import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp

import gonio

from helpers.connected import BENCHES, Documents, connect
from helpers.operating import at_block, own_engine
from helpers.running import REFERENCE, scan_of
from helpers.serving import KEY
from helpers.support import optional


@pytest.fixture
def client(tiled_url):
    optional("bluesky_tiled_plugins", "clients")
    from tiled.client import from_uri

    client = from_uri(tiled_url, api_key=KEY)
    yield client
    client.context.close()


@pytest.mark.parametrize("bench", BENCHES)
def test_a_stock_scan_and_a_calibration_scan_are_read_back(bench, client, tmp_path):
    from bluesky_tiled_plugins import TiledWriter

    engine, documents = own_engine(), Documents()
    engine.subscribe(TiledWriter(client))
    with connect(bench, "red-ceramic") as b:
        engine(bps.mv(b.goniometer, "0:45"))
        (uid,) = engine(bp.scan([b.detector], b.wavelength, 450, 700, 3), documents)
    stored = client[uid]["primary"]["detector_signal"].read()
    assert stored.tolist() == documents.column("detector_signal")

    scan = scan_of("ptfe", readings=3, reference=REFERENCE if bench == "csic" else None)
    measurement = gonio.begin(scan, bench, tmp_path / "run.h5", simulate=True)
    at_block(measurement, 1, lambda: measurement.log.add("a line in mid-run"))
    (uid,) = engine(measurement.plan())
    run = gonio.open_run(tmp_path / "run.h5")
    assert client[uid]["results"]["u_brdf"].read().tolist() == run["u_brdf"].tolist()
    assert client[uid]["primary"]["role"].read().tolist() == [each.role for each in run.blocks()]
