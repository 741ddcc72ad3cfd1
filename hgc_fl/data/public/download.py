"""Downloads a public dataset into the user's cache, once."""

import hashlib
import os
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn

from device_agents.stored import replacing
from hgc_fl.errors import InputError

_TIMEOUT_S = 30

SOURCES = {
    "mnist": (
        "https://ossci-datasets.s3.amazonaws.com/mnist/",
        {
            "train-images-idx3-ubyte.gz": "f68b3c2dcbeaaa9fbdd348bbdeb94873",
            "train-labels-idx1-ubyte.gz": "d53e105ee54ea40749a09fcbcd1e9432",
            "t10k-images-idx3-ubyte.gz": "9fb629c4189551a2d022fa330f9573f3",
            "t10k-labels-idx1-ubyte.gz": "ec29112dd5afa0611ce80d1b7f02629c",
        },
    ),
    "fashion-mnist": (
        "https://raw.githubusercontent.com/zalandoresearch/fashion-mnist/master/data/fashion/",
        {
            "train-images-idx3-ubyte.gz": "8d4fb7e6c68d591d4c3dfef9ec88bf0d",
            "train-labels-idx1-ubyte.gz": "25c81989df183df01b3e8a0aad5dffbe",
            "t10k-images-idx3-ubyte.gz": "bef4ecab320f06d8554ea6380940ec79",
            "t10k-labels-idx1-ubyte.gz": "bb300cfdad3c16e7a12a480ee83cd310",
        },
    ),
    "cifar10": (
        "https://www.cs.toronto.edu/~kriz/",
        {"cifar-10-binary.tar.gz": "c32a1d4ab5d03f1284b67883e8d87530"},
    ),
}
"""Each dataset's address, and its files with their published MD5 sums."""


def cached(name: str) -> Path:
    """Return the folder with the files of the dataset `name`, after fetching any it lacks."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hgc-fl" / name
    base, checksums = SOURCES[name]
    for file, checksum in checksums.items():
        path = folder / file
        if not (path.exists() and _md5(path) == checksum):
            try:
                _fetch(base + file, path, checksum)
            except (OSError, HTTPException, ValueError) as error:
                raise InputError(
                    f"dataset: {base + file} could not be downloaded ({error}); try again, or put "
                    "the files in a folder and set `data-dir` to that folder"
                ) from None
    return folder


def _md5(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()


def _fetch(url: str, path: Path, checksum: str) -> None:
    """Download `url` to `path` with a progress bar. A file with the wrong MD5 sum is not kept."""
    columns = TextColumn(path.name), BarColumn(), DownloadColumn()
    content = hashlib.md5(usedforsecurity=False)
    with (
        urlopen(url, timeout=_TIMEOUT_S) as response,
        Progress(*columns, console=Console(stderr=True)) as progress,
        replacing(path) as file,
    ):
        bar = progress.add_task("", total=int(response.headers.get("Content-Length", 0)) or None)
        while block := response.read(1 << 16):
            content.update(block)
            progress.advance(bar, file.write(block))
        if content.hexdigest() != checksum:
            raise ValueError("its checksum is wrong")
