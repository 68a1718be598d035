"""docs/commands.md against the commands themselves."""

import re
import shlex

import click
import pytest

from testbed.docs import DOCS, examples
from tunnelplane.cli.main import program


def leaves(group, prefix):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        if name == "connect":  # It has a page of its own.
            continue
        if isinstance(command, click.Group):
            yield from leaves(command, f"{prefix} {name}")
        else:
            yield f"{prefix} {name}", command


COMMANDS = dict(leaves(program, "tunnelplane"))
OVERVIEW, *PARTS = (DOCS / "commands.md").read_text(encoding="utf-8").split("\n## ")
SECTIONS = dict(part.split("\n", 1) for part in PARTS)


def test_every_command_has_a_section_and_a_row_in_the_overview():
    assert [title for title in SECTIONS if title.startswith("tunnelplane")] == list(COMMANDS)
    rows = re.findall(r"^\| \[`(.*?)`\]\(#(.*?)\)", OVERVIEW, re.MULTILINE)
    assert rows == [
        (name.removeprefix("tunnelplane "), name.replace(" ", "-")) for name in COMMANDS
    ]


@pytest.mark.parametrize("name", COMMANDS)
def test_the_options_are_those_of_the_help(name):
    text = SECTIONS[name]
    if "(#connection-options)" in text:
        text += SECTIONS["Connection options"]
    if "(#admin-options)" in text:
        text += SECTIONS["Admin options"]
    rows = dict(re.findall(r"^\| `(--.*?)` (.*)", text, re.MULTILINE))
    context = click.Context(COMMANDS[name])
    options = {
        re.search(r"--.*", option.get_help_record(context)[0])[0]: option
        for option in COMMANDS[name].params
        if isinstance(option, click.Option)
    }
    rows = {usage.replace("\\|", "|"): row for usage, row in rows.items()}
    assert list(rows) == list(options)
    for usage, option in options.items():
        assert not option.envvar or f"`{option.envvar}`" in rows[usage]
        default = option.to_info_dict()["default"]
        if option.show_default and default:
            assert f"`{str(default).removesuffix('.0')}`" in rows[usage]


def test_the_examples_parse():
    lines = re.findall(r"tunnelplane ([^'&\n]*)", "".join(examples("commands.md", "sh")))
    assert lines
    for name, *arguments in map(shlex.split, lines):
        COMMANDS[f"tunnelplane {name}"].make_context(name, arguments)
