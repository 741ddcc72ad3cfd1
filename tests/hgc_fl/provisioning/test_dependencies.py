"""What a worker is told to install, and the environment that it is installed in."""

import os
import re
import shutil
import subprocess
import sys
import venv
import zipfile
from functools import partial
from importlib import metadata
from pathlib import Path

import paho.mqtt
import pip
import pytest
from packaging.requirements import Requirement

from device_agents.compute.app_project import AppProject
from device_agents.kit.environment import PINS_MAY_GO
from hgc_fl.errors import InputError
from hgc_fl.provisioning.files import File, agent_zipapp, render
from hgc_fl.provisioning.kits.requirements import requirements
from hgc_fl.provisioning.kits.sources import user_files


def test_an_apps_dependencies_leave_out_ray_and_this_project(write):
    listed = '["flwr[simulation,dp]>=1.40", "HGC_fl", "scikit_learn==1.5"]'
    project = write(f"[project]\ndependencies = {listed}", "pyproject.toml")
    app = AppProject(project.parent, "", "", {})
    found = requirements("logistic", {"app/pyproject.toml": File.copy_of(project)}, app).lines
    other, new, old = map(Requirement, found)
    assert (str(other), new.extras) == ("scikit-learn==1.5", {"dp"})
    assert "1.30" not in new.specifier and "1.30" in old.specifier
    assert old.marker.evaluate({"python_version": "3.10"})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_tasks_dependencies(write, encoding):
    listed = write("# mine\r\nscipy>=1.10  # why\r\n\r\n".encode(encoding), "requirements.txt")
    files = {"code/requirements.txt": File.copy_of(listed)}
    files["code/model.py"] = File.of(b"from torch import nn")
    assert requirements("model:Own", files).lines == ["scipy>=1.10", "torch"]
    assert [requirements(task, {}).lines for task in ("cnn", "logistic")] == [["torch"], []]
    write("-e .", "requirements.txt")
    with pytest.raises(InputError, match="is not a requirement"):
        requirements("logistic", files)


def test_a_list_may_name_other_lists_and_indexes(write):
    index = "--extra-index-url https://wheels.invalid/cpu"
    write("scipy \\\n  >=1.10\n-r ../requirements.txt\n", "more/base.txt")
    listed = write(f"{index}\n-r more/base.txt\npandas\n", "requirements.txt")
    files = {"code/requirements.txt": File.copy_of(listed)}
    assert requirements("model:Own", files).lines == ["scipy>=1.10", "pandas", index]
    for line, words in [
        ("-r gone.txt", "not there"),
        ("-f ./wheels", "not a requirement"),
        ("scipy==1.10 \\\n --hash=sha256:00", "without them"),
    ]:
        write(line, "requirements.txt")
        with pytest.raises(InputError, match=words):
            requirements("model:Own", files)


@pytest.fixture
def of_scripts(tmp_path, write):
    """Write a project's files, and return what a worker needs for its script `client`."""

    def of_scripts(files, client="client.py"):
        for name, text in {client: "import flwr", **files}.items():
            write(text, f"project/{name}")
        project = AppProject.of_scripts(tmp_path / "project", ("server.py",), [(client,)])
        return requirements("logistic", user_files([], project.folder, []), project)

    return of_scripts


FREEZE = """cffi==1.15.1 cryptography==41.0.3 flwr==1.5.0 grpcio==1.57.0 iterators==0.0.2
numpy==1.24.4 nvidia-cublas-cu11==11.10.3.66 pandas==2.0.3 pkg_resources==0.0.0 protobuf==3.20.3
pycryptodome==3.18.0 ray==2.6.3 torch==2.0.1+cu118 triton==2.0.0"""


def test_an_old_flwrs_companions_give_way_with_it_and_a_note_says_so(of_scripts):
    found = of_scripts({"requirements.txt": "\n".join(FREEZE.split())})
    free = ["cffi", "cryptography", "grpcio", "iterators", "protobuf", "pycryptodome"]
    kept = ["numpy<2", "pandas==2.0.3", "torch==2.0.1", PINS_MAY_GO]
    assert {line for line in found.lines if not line.startswith("flwr")} == {*free, *kept}
    notes = " ".join(found.notes)
    assert all(word in notes for word in (*free, "flwr==1.5.0", "ray", "no triton", "torch==2.0.1"))


@pytest.mark.parametrize(
    ("pin", "line"),
    [
        ("protobuf==3.20.3", "protobuf"),
        ("protobuf<4", "protobuf"),
        ("protobuf>3", "protobuf>3"),
        ("numpy==1.26.4", "numpy==1.26.4"),
        ("ray==2.6.3", "ray==2.6.3"),
    ],
)
def test_without_a_pin_on_flwr_only_what_clashes_gives_way(of_scripts, pin, line):
    found = of_scripts({"requirements.txt": f"flwr\n{pin}"})
    assert (found.lines[0], bool(found.notes)) == (line, pin != line)


def test_a_freeze_of_todays_flwr_is_kept_but_for_python_3_10(of_scripts):
    pins = [f"{name}=={metadata.version(name)}" for name in ("flwr", "protobuf")]
    found = of_scripts({"requirements.txt": "\n".join(pins)})
    assert not found.notes
    for python, expected in (("3.10", "protobuf"), ("3.11", pins[1])):
        lines = map(Requirement, found.lines)
        (own, _) = (r for r in lines if r.marker.evaluate({"python_version": python}))
        assert f"{own.name}{own.specifier}" == expected


def test_a_scripts_list_may_lie_beside_it_and_the_nearer_one_counts(of_scripts):
    lists = {"node/requirements.txt": "scipy==1.1", "requirements.txt": "scipy==1.2\nsix"}
    found = of_scripts({**lists, "hub/requirements.txt": "dash"}, "node/client.py")
    assert found.lines[:-2] == ["scipy==1.1", "six"]


def test_an_import_that_no_list_names_gets_a_note(of_scripts):
    files = {
        "client.py": "import os, numpy, flwr, grpc\nfrom parts import model\nimport scipy",
        "parts/model.py": "from . import data\ntry:\n import PIL\nexcept ImportError:\n pass",
        "parts/data.py": "def load():\n from sklearn.datasets import load_digits",
        "server.py": "import matplotlib",
    }
    (note,) = of_scripts(files).notes
    assert "imports scikit-learn, scipy, which no list" in note
    assert not of_scripts({**files, "requirements.txt": "scikit-learn"}).notes


@pytest.mark.parametrize(
    ("line", "taken"),
    [
        ("git+https://lab.invalid/a.git@v1  # ours", "git+https://lab.invalid/a.git@v1"),
        ("-e git+ssh://lab.invalid/a#egg=A_b", "a-b @ git+ssh://lab.invalid/a#egg=A_b"),
        ("https://lab.invalid/a.whl", "https://lab.invalid/a.whl"),
    ],
)
def test_a_requirement_may_be_an_address(of_scripts, line, taken):
    lines = of_scripts({"requirements.txt": line}).lines
    assert taken.replace(" ", "") in [own.replace(" ", "") for own in lines]


def test_no_kit_is_written_from_a_paho_that_has_not_been_tried(tmp_path, monkeypatch):
    other = shutil.copytree(paho.mqtt.__path__[0], tmp_path / "mqtt")
    monkeypatch.setattr(paho.mqtt, "__path__", [str(other)])
    assert agent_zipapp()
    with (other / "client.py").open("a") as source:
        source.write("Topics = set[str]\n")
    with pytest.raises(InputError, match=r"pip install .*paho-mqtt==2\.2\.0"):
        agent_zipapp()


@pytest.mark.parametrize(("lacks", "status"), [("libopenblas.so.0", 0), ("libother.so.1", 1)])
def test_a_numpy_that_lacks_the_systems_openblas_gets_it(write, tmp_path, lacks, status):
    write(f"import os\nassert os.path.exists('libopenblas0'), '{lacks}: cannot open'", "numpy.py")
    script = render("install.sh", role="worker", broker=False, no_pip=3).decode()
    function = re.search(r"(?ms)^require_numpy\(\) {.*?^}", script)[0]
    board = 'set -eu; as_service() { "$@"; }; apt_install() { touch "$1"; }; fail() { exit 1; }'
    command = f"{board}; python=$0 interpreter=$0\n{function}\nrequire_numpy"
    assert subprocess.call(["sh", "-c", command, sys.executable], cwd=tmp_path) == status


def package(name, version, needs=()):
    info = f"{name}-{version}.dist-info"
    lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    return {
        f"{name}.py": f"version = {version!r}",
        f"{info}/METADATA": "\n".join([*lines, *(f"Requires-Dist: {need}" for need in needs), ""]),
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/RECORD": "",
    }


@pytest.fixture
def prepared(tmp_path, write):
    """Prepare a board with some packages. Return ways to run code on it and as its service."""

    def prepared(has, offered, requirements):
        venv.create(tmp_path / "board", symlinks=True)
        own = next((tmp_path / "board").glob("lib/*/site-packages"))
        (own / "pip").symlink_to(Path(pip.__file__).parent)
        for name, version in has.items():
            for member, text in package(name, version).items():
                write(text, own / member)
        for name, version, *needs in [("numpy", "1.26.4"), ("numpy", "2.2.0"), *offered]:
            with zipfile.ZipFile(tmp_path / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
                for member, text in package(name, version, needs).items():
                    wheel.writestr(member, text)
        write(requirements, "requirements.txt")
        write(agent_zipapp(), "agent.pyz")
        board, module = tmp_path / "board/bin/python", "device_agents.kit.environment"
        service = python(board, "-m", module, tmp_path / "env", PYTHONPATH="agent.pyz")
        return partial(python, board, "-c"), partial(python, service, "-c")

    def python(program, *arguments, **more):
        env = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(tmp_path), "PIP_CONFIG_FILE": os.devnull}
        command = [program, "-B", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=env | more, text=True).strip()

    return prepared


@pytest.mark.slow
def test_a_boards_own_torch_is_kept_and_its_python_is_left_alone(prepared):
    has = {"torch": "2.1.0a0+nv23", "numpy": "1.17.4"}
    offered = [("torch", "2.8.0"), ("extra", "1.0", "torch", "numpy>=1.26")]
    board, service = prepared(has, offered, "torch==2.8.0\nextra\n--prefer-binary\n")
    versions = "import torch, numpy; print(torch.version, numpy.version)"
    imports = "import extra; from hgc_fl import CodedStrategy"
    assert service(f"{imports}; {versions}") == "2.1.0a0+nv23 1.26.4"
    assert board(versions) == "2.1.0a0+nv23 1.17.4"


@pytest.mark.slow
@pytest.mark.parametrize(("least", "versions"), [("1.26", "1.5.3 1.26.4"), ("2", "2.2.3 2.2.0")])
def test_a_boards_pandas_never_meets_a_numpy_that_it_was_not_built_for(prepared, least, versions):
    has, offered = {"pandas": "1.5.3", "numpy": "1.24.2"}, [("pandas", "2.2.3")]
    _, service = prepared(has, offered, f"pandas\nnumpy>={least}\n")
    assert service("import pandas, numpy; print(pandas.version, numpy.version)") == versions


@pytest.mark.slow
@pytest.mark.parametrize(("torch", "chosen"), [("2.5.1", "0.20.1"), ("2.5.0a0+nv24", None)])
def test_a_boards_torch_gets_a_torchvision_of_its_own_age_or_none(prepared, capfd, torch, chosen):
    offered = [("torchvision", "0.14.1", "torch"), ("torchvision", "0.20.1", "torch==2.5.1")]
    offered += [("torchvision", "0.21.0", "torch==2.6.0"), ("timm", "1.0", "torchvision")]
    if chosen:
        _, service = prepared({"torch": torch}, offered, "timm\n")
        assert service("import torchvision; print(torchvision.version)") == chosen
    else:
        with pytest.raises(subprocess.CalledProcessError):
            prepared({"torch": torch}, offered, "timm\n")
        assert "install torchvision 0.20 with sudo" in capfd.readouterr().err


@pytest.mark.slow
def test_pins_that_clash_with_a_newer_flwr_are_dropped_on_the_board(prepared, capfd):
    offered = [("flwr", "1.40", "protobuf>=5"), ("flwr", "9.0"), ("protobuf", "5.0")]
    offered += [("onnx", "1.0", "protobuf<4"), ("onnx", "2.0", "protobuf")]
    _, service = prepared({}, offered, f"onnx==1.0\nflwr<2\n{PINS_MAY_GO}\n")
    assert service("import onnx, flwr; print(onnx.version, flwr.version)") == "2.0 1.40"
    assert "installing them without their pinned versions" in capfd.readouterr().err
