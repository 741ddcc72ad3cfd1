import shutil
import stat
import subprocess
import zipfile

import pytest
from cryptography import x509

from device_agents.kit.storage import read_kit
from tests.harness.kits import provision
from tests.harness.runs import fleet_text


def test_the_kits_are_small_private_and_without_the_authoritys_key(lab):
    lab.provision(fleet_text(2, 2))
    places = {str(path.parent.relative_to(lab.kits)) for path in lab.kits.rglob("device.key")}
    assert places == {"server", *(f"g{i}/{d}" for i in (1, 2) for d in ("gateway", "w-1", "w-2"))}
    authority = (lab.kits / ".authority" / "authority.pem").read_bytes().splitlines()[2]
    for path in (path for place in places for path in (lab.kits / place).iterdir()):
        assert authority not in path.read_bytes()
        if b"PRIVATE KEY" in path.read_bytes():
            assert stat.S_IMODE(path.stat().st_mode) == 0o600
    agent = lab.kits / "g1" / "w-1" / "agent.pyz"
    assert agent.stat().st_size < 1_000_000
    packages = {name.partition("/")[0] for name in zipfile.ZipFile(agent).namelist()}
    assert packages == {"__main__.py", "device_agents", "paho"}


def test_provisioning_again_adds_devices_and_keeps_identities(lab):
    lab.provision(fleet_text(1, 2))
    before = {path: path.read_bytes() for path in lab.kits.rglob("device.*")}
    lab.provision(fleet_text(2, 3))
    assert {path: path.read_bytes() for path in before} == before
    assert read_kit(lab.kits / "g1" / "gateway").workers == ("w-1", "w-2", "w-3")


def test_the_servers_address_is_guessed_from_its_gateways(lab, cli):
    lab.file.write_text(fleet_text(1, 1, gateway_keys='host = "localhost"'))
    assert "taken to be at 127.0.0.1" in cli("provision", lab.file, "--out", lab.kits)[2]
    assert read_kit(lab.kits / "g1" / "gateway").uplink.host == "127.0.0.1"


def test_plain_mqtt_needs_insecure(lab):
    lab.provision(fleet_text(1, 1))
    assert read_kit(lab.kits / "g1" / "w").site.tls
    provision(lab.file, lab.kits, "--insecure")
    assert not read_kit(lab.kits / "g1" / "w").site.tls


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_units(lab):
    lab.provision(fleet_text(1, 1))
    units = list(lab.kits.rglob("*.service"))
    assert len(units) == 3
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")
    assert all("User=hgc-fl" in u.read_text() and "Restart=always" in u.read_text() for u in units)


def test_certificates_are_valid_on_a_board_that_has_never_had_the_time(lab):
    lab.provision(fleet_text(1, 1))
    found = [x509.load_pem_x509_certificate(p.read_bytes()) for p in lab.kits.rglob("*.crt")]
    assert {certificate.not_valid_before_utc.timestamp() for certificate in found} == {0}
