"""What a worker is told to install, and the environment that it is installed in."""

import os
import re
import shutil
import subprocess
import sys
import venv
import zipfile
from functools import partial
from pathlib import Path

import paho.mqtt
import pip
import pytest
from packaging.requirements import Requirement

from hgc_fl.errors import InputError
from hgc_fl.provisioning.files import File, agent_zipapp, render
from hgc_fl.provisioning.kits.requirements import requirements


def test_an_apps_dependencies_leave_out_ray_and_this_project(write):
    listed = '["flwr[simulation,dp]>=1.40", "HGC_fl", "scikit_learn==1.5"]'
    project = write(f"[project]\ndependencies = {listed}", "pyproject.toml")
    found = requirements("logistic", {"app/pyproject.toml": File.copy_of(project)})
    other, new, old = map(Requirement, found)
    assert (str(other), new.extras) == ("scikit-learn==1.5", {"dp"})
    assert "1.30" not in new.specifier and "1.30" in old.specifier
    assert old.marker.evaluate({"python_version": "3.10"})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_tasks_dependencies(write, encoding):
    listed = write("# mine\r\nscipy>=1.10  # why\r\n\r\n".encode(encoding), "requirements.txt")
    files = {"code/requirements.txt": File.copy_of(listed)}
    files["code/model.py"] = File.of(b"from torch import nn")
    assert requirements("model:Own", files) == ["scipy>=1.10", "torch"]
    assert (requirements("cnn", {}), requirements("logistic", {})) == (["torch"], [])
    write("-e .", "requirements.txt")
    with pytest.raises(InputError, match="is not a requirement"):
        requirements("logistic", files)


def test_a_list_may_name_other_lists_and_indexes(write):
    index = "--extra-index-url https://wheels.invalid/cpu"
    write("scipy \\\n  >=1.10\n-r ../requirements.txt\n", "more/base.txt")
    listed = write(f"{index}\n-r more/base.txt\npandas\n", "requirements.txt")
    files = {"code/requirements.txt": File.copy_of(listed)}
    assert requirements("model:Own", files) == ["scipy>=1.10", "pandas", index]
    for line, words in [
        ("-r gone.txt", "not there"),
        ("-f ./wheels", "not a requirement"),
        ("scipy==1.10 \\\n --hash=sha256:00", "without them"),
    ]:
        write(line, "requirements.txt")
        with pytest.raises(InputError, match=words):
            requirements("model:Own", files)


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
