"""Nobody but its owner reaches a cluster that mfhpc starts."""

import asyncio
import ssl
import stat
from pathlib import Path

import psutil
import pytest
from distributed.comm import connect

from mfhpc.backends.dask import credentials
from tests.support import Campaign, answer, cli, result_of


async def ask_identity(address, **options):
    comm = await connect(address, timeout=3, **options)
    try:
        await comm.write({"op": "identity"})
        return (await comm.read())["type"]
    finally:
        comm.abort()


def test_only_the_campaigns_credentials_are_let_in(tmp_path, expected):
    campaign = Campaign(tmp_path, seconds=0)
    campaign.gate.touch()
    process = campaign.start("--workers", "1")
    campaign.wait_for_starts(1, process)
    coordinator = psutil.Process(process.pid)
    (worker,) = coordinator.children()
    address, secrets = worker.cmdline()[3], Path(worker.cmdline()[4])
    for path in (secrets, *secrets.glob("*.pem")):
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0

    for owner in (coordinator, worker):  # one port each, so there is no dashboard
        (port,) = [c.laddr for c in owner.net_connections() if c.status == psutil.CONN_LISTEN]
        assert port.ip == "127.0.0.1"

    def context(*certificate):
        """It does not check the server, so a refusal is the server's."""
        trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE
        for folder in certificate:
            trusting.load_cert_chain(folder / "certificate.pem", folder / "key.pem")
        return trusting

    credentials.create(tmp_path / "other")
    assert asyncio.run(ask_identity(address, ssl_context=context(secrets))) == "Scheduler"
    for place, options in [
        (address.replace("tls", "tcp"), {}),
        (address, {"ssl_context": context()}),
        (address, {"ssl_context": context(tmp_path / "other")}),
    ]:
        with pytest.raises((OSError, TimeoutError)):
            asyncio.run(ask_identity(place, **options))

    campaign.gate.unlink()
    assert answer(result_of(process, 0)) == expected
    assert not secrets.parent.exists()


def test_a_dashboard_needs_a_cluster_of_ours(tmp_path, capsys):
    study = Campaign(tmp_path).study
    status, _, err = cli(capsys, "run", study, "--backend", "serial", "--dashboard", "8787")
    assert status == 2
    assert "dashboard: applies only to a Dask cluster that mfhpc starts" in err
