"""Lays `--help` out under headings, in plain text.

Typer shows `rich_help_panel` only through rich, which is slow to import. These classes read the
same attribute. Each command's description says what its arguments are, so they get no section.
"""

from collections import defaultdict
from typing import Any

from typer.core import TyperCommand, TyperGroup

GENERAL = "Options"
RUN_FOLDER = "Run folder"
BOARDS = "Boards"
KITS = "Kits"
FLOWER = "Flower app"
STRAGGLERS = "Straggler tolerance and quantization"
SHARDS = "Shards, and late or lost devices"
MODEL = "Model and data (without --app)"
TABLES = "Data in a table (without --app)"
OPTIMIZER = "Rounds and optimizer (without --app)"

_ORDER = (GENERAL, RUN_FOLDER, BOARDS, KITS, FLOWER, STRAGGLERS, SHARDS, MODEL, TABLES, OPTIMIZER)

_FLAG_COLUMNS = 26
"""A longer flag has its description on the next line, so that the others have room for theirs."""


class GroupedOptions(TyperCommand):
    """A command whose help lists each option under the heading in its `rich_help_panel`."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections = defaultdict(list)
        for parameter in self.get_params(ctx):
            if parameter.param_type_name == "option":
                heading = getattr(parameter, "rich_help_panel", None) or GENERAL
                sections[heading].append(parameter.get_help_record(ctx))
        for heading in sorted(sections, key=_ORDER.index):
            with formatter.section(heading):
                formatter.write_dl(sections[heading], col_max=_FLAG_COLUMNS)


class GroupedCommands(TyperGroup):
    """The top-level command, whose help lists each command under its `rich_help_panel`."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        sections = defaultdict(list)
        name_width = max(map(len, self.commands))
        for name, command in self.commands.items():
            summary = (command.help or "").partition("\n")[0]
            heading = getattr(command, "rich_help_panel", None)
            sections[heading].append((name.ljust(name_width), summary))
        for heading, rows in sections.items():
            with formatter.section(heading):
                formatter.write_dl(rows)
