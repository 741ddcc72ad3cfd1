"""Reads the commands and files that a page of the manual shows."""

import re
import shlex

from tests.harness.runs import ROOT

TUTORIAL = ROOT / "docs" / "tutorial.md"


def blocks(text, language):
    """Return the content of each block of code in that language."""
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def commands(text):
    """Return the arguments of each `hgc-fl` in the text's blocks of shell."""
    lines = (line for block in blocks(text, "sh") for line in block.splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("hgc-fl ")]


def begin_tutorial(folder):
    """Write the files that the tutorial shows. Return its text in two: local, and on boards."""
    text = TUTORIAL.read_text()
    for block in blocks(text, "toml"):
        name = re.match(r"# (\S+)\n", block)[1]
        (folder / name).write_text(block)
    local, _, on_boards = text.partition("## 5. Three boards")
    return local, on_boards
