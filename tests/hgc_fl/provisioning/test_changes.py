"""Provisioning again, and kits that have gone stale."""

import json
import shutil
from pathlib import Path

import pytest
from cryptography import x509

from device_agents.kit.fingerprint import OwnCode
from device_agents.kit.storage import read_kit
from device_agents.protocol.messages import APP, Job
from hgc_fl.provisioning.server_kit import ServerKit
from tests.harness.kits import on_loopback, start_device
from tests.harness.runs import fleet_text

PROJECT = '[tool.flwr.app.components]\nserverapp = "a:server"\nclientapp = "a:client"\n'
KITS = Path("kits")


@pytest.fixture
def provision(cli, write, tmp_path, monkeypatch):
    """The app's folder is also that of the fleet file, the kits and the runs."""
    monkeypatch.chdir(tmp_path)
    write(on_loopback(fleet_text(1, 3)))
    write(PROJECT, "pyproject.toml"), write("", "a.py"), write("1", "tables/step.txt")

    def provision(*flags, count=None, status=0):
        if count:
            write(on_loopback(fleet_text(1, count)))
        found, _, said = cli("provision", "fleet.toml", *flags)
        assert found == status, said
        return said

    return provision


def require(code):
    job = ServerKit.open(KITS).stamp(Job(APP, 0, 1))
    code.require(job.fingerprint, job.contents)


def test_provisioning_again_remembers_and_rewrites_nothing(provision, write):
    write("", ".extra/more.py")
    Path("empty").mkdir()
    provision("--app", ".", "--include", ".extra/more.py")
    write("{}", "kits/server/measured/job.json"), write("", "runs/one/events.jsonl")
    before = {p: p.stat().st_mtime_ns for p in KITS.rglob("*") if p.is_file()}
    assert "as last time, --app" in provision()
    assert {p: p.stat().st_mtime_ns for p in KITS.rglob("*") if p.is_file()} == before
    shipped = {path.name for path in (KITS / "g1/w-1/app").iterdir()}
    assert shipped == {"pyproject.toml", "a.py", "tables", "empty"}
    assert (KITS / "g1/w-1/code/more.py").exists()
    provision("--forget")
    assert not [*KITS.rglob("app"), *KITS.rglob("code")]


def test_a_quorum_is_in_the_servers_kit_only_and_a_flag_changes_it(provision, write):
    def devices_files():
        return {path: path.read_bytes() for path in (KITS / "g1").rglob("*") if path.is_file()}

    provision()
    before, text = devices_files(), (KITS / "server/fleet.toml").read_text()
    assert "quorum" not in text and "staleness" not in text
    write(Path("fleet.toml").read_text() + "\n[training]\nquorum = 0.5\nmax-staleness = 7\n")
    provision()
    assert devices_files() == before
    kit = ServerKit.open(KITS)
    assert (kit.fleet.training.quorum, kit.fleet.training.max_staleness) == (0.5, 7)
    kit = ServerKit.open(KITS, {"quorum": "0.8"})
    assert (kit.fleet.training.quorum, kit.changes()) == (0.8, [])


def test_what_is_ignored_is_neither_shipped_nor_a_change(provision, write):
    write("*.pt\r\n/data/\r\n".encode("utf-16"), ".hgcignore"), write("", "tables/data/kept.txt")
    provision("--app", ".")
    write("", "final_model.pt"), write("", "data/big.bin"), write("", "tables/best.pt")
    assert not ServerKit.open(KITS).changes()
    assert (KITS / "g1/w-1/app/tables/data/kept.txt").exists()
    write("privé.csv".encode("cp1252"), ".hgcignore")
    assert "save it as UTF-8" in provision(status=2)


def test_a_superlink_is_never_sent_to_a_registry_for_this_project(provision, write):
    write(f'[project.optional-dependencies]\ncoded = ["hgc_fl"]\n{PROJECT}', "pyproject.toml")
    assert "lists hgc-fl" in provision("--app", ".", "--supernodes", status=2)
    provision("--app", ".")
    assert "flwr" in (KITS / "g1/w-1/requirements.txt").read_text()


def test_a_project_that_has_moved_finds_its_own_app(provision, tmp_path_factory, monkeypatch):
    provision("--app", ".")
    monkeypatch.chdir(shutil.copytree(Path(), tmp_path_factory.mktemp("moved") / "project"))
    Path("tables/step.txt").write_text("2")
    provision()
    assert (KITS / "server/app/tables/step.txt").read_text() == "2"


@pytest.mark.parametrize("name", ["tables/step.txt", "tables/new.txt", "a.py"])
def test_a_stale_kit_is_refused_whichever_file_differs(provision, write, name):
    provision("--app", ".")
    old = read_kit(shutil.copytree(KITS / "g1/w-1", Path(".old")))
    write("2", name)
    assert ServerKit.open(KITS).changes() == [f"app/{name}"]
    provision()
    assert not ServerKit.open(KITS).changes()
    require(OwnCode(read_kit(KITS / "g1/w-1")))
    with pytest.raises(PermissionError, match="its code differs"):
        require(OwnCode(old))


def test_what_an_app_writes_is_not_stale_and_what_is_edited_is(provision, write):
    provision("--app", ".")
    code = OwnCode(read_kit(KITS / "g1/w-1"))
    write("", "kits/g1/w-1/app/data/download.py"), write("", "kits/server/app/result.txt")
    require(code)
    write("2", "kits/g1/w-1/app/tables/step.txt")
    with pytest.raises(PermissionError, match=r"app/tables/step\.txt changed on this device"):
        require(code)


def test_the_doctor_finds_each_stale_kit(provision, write, cli, mosquitto, lab):
    provision("--include", "tables")
    shutil.copytree(KITS, ".old")
    write("2", "tables/step.txt")
    provision()
    write("3", "kits/g1/w-2/code/tables/step.txt")
    for kits, device in ((".old", "g1"), (".old", "g1/w-1"), (KITS, "g1/w-2"), (KITS, "g1/w-3")):
        lab.enter_context(start_device(Path(kits), device))
    reports = json.loads(cli("doctor", KITS, "--json", "--wait", 60)[1])["devices"]
    assert {r["device"]: c["found"] for r in reports for c in r["checks"] if c["fix"]} == {
        "g1/w-1": "it is stale, and differs in code",
        "g1/w-2": "not as it was provisioned: code/tables/step.txt",
    }


def test_serve_warns_of_a_changed_source(provision, write, cli, mosquitto):
    provision("--include", "tables")
    write("2", "tables/step.txt"), write(Path("fleet.toml").read_text() + "# more\n")
    said = cli("serve", KITS, "--wait", 0)[2]
    assert "changed since it was provisioned (fleet.toml, code/tables/step.txt)" in said


@pytest.mark.parametrize(("counts", "name"), [((3, 1, 1), "w-1"), ((1, 3, 1), "w")])
def test_the_first_worker_keeps_its_kit_whatever_the_count(provision, counts, name):
    provision(count=counts[0])
    certificate = (KITS / "g1" / name / "device.crt").read_bytes()
    said = "".join(provision(count=count) for count in counts[1:])
    assert "removed g1/w-2, g1/w-3: shut out" in said
    assert read_kit(KITS / "g1/gateway").workers == (name,)
    assert (KITS / "g1/w/device.crt").read_bytes() == certificate
    revoked = x509.load_pem_x509_crl((KITS / "g1/gateway/revoked.crl").read_bytes())
    serials = [entry.serial_number for entry in revoked]
    assert len(serials) == 2
    assert x509.load_pem_x509_certificate(certificate).serial_number not in serials


def test_a_file_may_become_a_folder_and_back(provision, write):
    provision("--app", ".")
    shutil.rmtree("tables"), write("flat", "tables")
    provision()
    assert (KITS / "g1/w-1/app/tables").read_text() == "flat"
    Path("tables").unlink(), write("deep", "tables/step.txt"), Path("tables/up").symlink_to("..")
    provision()
    assert (KITS / "g1/w-1/app/tables/step.txt").read_text() == "deep"
    Path("broken").symlink_to("nowhere")
    assert "broken: No such file" in provision(status=2)
