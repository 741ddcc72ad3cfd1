"""Names, addresses, ports and brokers as labs have them."""

import json
import os
import socket
import subprocess
from pathlib import Path

import pytest

from broker.process import Broker, free_port
from hgc_fl import InputError
from hgc_fl.fleet import load_fleet, parse_fleet
from hgc_fl.provisioning import ssh, topology
from tests.harness.kits import provision
from tests.harness.relays import DotsAsSlashes, FarLinks
from tests.harness.runs import fleet_text


def fleet_of(text):
    return parse_fleet(text, "fleet.toml", Path())


@pytest.mark.slow
def test_names_with_dots_work_on_a_broker_that_splits_them(lab, run, tmp_path, mosquitto):
    text = '[training]\nrounds = 3\n[network]\nbroker = "127.0.0.1"\nport = {}\n'
    text += '[[gateway]]\nname = "lab.local"\nworker = [{{ name = "pi.1.local" }}]\n'
    with Broker.on_loopback(tmp_path, kind=mosquitto) as broker, DotsAsSlashes() as relays:
        lab.file.write_text(text.format(relays.to(broker.port)))
        provision(lab.file, lab.kits, "--insecure")
        lab.start(*load_fleet(lab.file).devices)
        lab.assert_exact(run.complete("serve", lab.server))
        assert relays.changed


def test_a_topic_that_another_broker_would_refuse_is_refused():
    text = fleet_text(1, 1).replace("g1", "ü" * 30).replace('"w"', f'"{"é" * 30}"')
    with pytest.raises(InputError, match="shorten a name"):
        topology.check_for_shared_broker(fleet_of(text))


@pytest.mark.parametrize("host", ["192.168.1.2", "fd00::2", "raspberrypi.local"])
def test_two_sites_may_have_the_same_private_address(host):
    server = '[network]\nserver-host = "hub.example"'
    found = topology.addresses(
        fleet_of(fleet_text(2, 1, server, "", f'host = "{host}"\nport = 9')), False
    )
    assert found["g1"].public == found["g2"].public == (host, 9)
    assert "g1 and g2" in topology.notes_on_shared_addresses(found)[0]


@pytest.mark.parametrize(
    ("host", "server"), [("127.0.0.1", "hub"), ("lab.example", "hub"), ("10.0.0.1", "10.0.0.1")]
)
def test_one_machine_cannot_have_two_brokers_on_a_port(host, server):
    network = f'[network]\nserver-host = "{server}"\nport = 9'
    with pytest.raises(InputError, match="another broker has port 9"):
        topology.addresses(
            fleet_of(fleet_text(2, 1, network, "", f'host = "{host}"\nport = 9')), False
        )


@pytest.mark.slow
def test_brokers_behind_forwarded_ports(lab, run, mosquitto):
    ports = free_port(), free_port()
    with FarLinks(0.0, None) as router:
        keys = [f"port = {port}\npublic-port = {router.to(port)}" for port in ports]
        network = f'[training]\nrounds = 3\n[network]\nserver-host = "127.0.0.1"\n{keys[0]}'
        lab.file.write_text(fleet_text(1, 1, network, "", f'host = "127.0.0.1"\n{keys[1]}'))
        provision(lab.file, lab.kits)
        lab.start("g1", "g1/w")
        lab.assert_exact(run.complete("serve", lab.server))
    gateway, worker = (
        json.loads((lab.kits / "g1" / kit / "agent.json").read_text()) for kit in ("gateway", "w")
    )
    fleet = load_fleet(lab.file)
    used = gateway["uplink"]["port"], gateway["site"]["port"], worker["site"]["port"]
    assert used == (fleet.network.public_port, ports[1], fleet.gateways[0].public_port)


def test_an_ipv6_address_may_be_in_brackets():
    fleet = fleet_of(fleet_text(1, 1, '[network]\nserver-host = "[FD00::1]"'))
    assert fleet.endpoint(fleet.network.server_host, 9).address == "[fd00::1]:9"
    assert ssh.arguments("-J [fd00::1]:22 pi@[fd00::2]") == [
        "-J",
        "[fd00::1]:22",
        "--",
        "pi@fd00::2",
    ]
    for host in ("[fd00::1]:8883", "lab:8883"):
        with pytest.raises(InputError, match="has a port"):
            fleet_of(fleet_text(1, 1, f'[network]\nbroker = "{host}"'))


@pytest.mark.slow
def test_a_run_over_ipv6(lab, run, mosquitto):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6")
    network = f'[training]\nrounds = 3\n[network]\nserver-host = "[::1]"\nport = {free_port()}'
    lab.file.write_text(fleet_text(1, 1, network, "", f'host = "[::1]"\nport = {free_port()}'))
    provision(lab.file, lab.kits)
    lab.start("g1", "g1/w")
    lab.assert_exact(run.complete("serve", lab.server))


@pytest.mark.parametrize(
    ("version", "key"), [("2.0.11", "acl_file"), ("3.0.0", "plugin_opt_acl_file")]
)
def test_each_mosquitto_is_given_the_access_list_in_its_own_way(lab, write, tmp_path, version, key):
    lab.provision(fleet_text(1, 1))
    script = f'#!/bin/sh\n[ "$1" = -h ] && echo mosquitto version {version} || cat "$2"'
    write(script, "bin/mosquitto").chmod(0o755)
    path = f"{tmp_path / 'bin'}:{os.defpath}"
    settings = subprocess.check_output(["sh", "broker.sh"], cwd=lab.server, env={"PATH": path})
    assert [line for line in settings.decode().splitlines() if "access.acl" in line] == [
        f"{key} access.acl"
    ]
