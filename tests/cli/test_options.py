"""What the program says to a command line that cannot work."""

import pytest
from click.testing import CliRunner

from tunnelplane.cli.main import program


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("stauts", "did you mean `status`?"),
        ("serve", "use demo, init, gateway"),
        ("gateway gateway.yaml", "name a file with --config"),
        ("forward sv::pg 5432", "put the port first"),
        ("expose tcp://127.0.0.1:1 pg", "put a name first"),
        ("forward 99999 sv::pg", "use a number up to 65535"),
        ("forward ftp://127.0.0.1:21 sv::pg", "unix://PATH"),
        ("forward 0 pg::one", "is not a topic"),
        ("forward 0 sv::pg --grant g1", "a grant and a subject go together"),
        ("forward 0 sv::pg --grant g1 --subject u42", "TYPE:ID"),
        ("forward 0 sv::pg --gateway nowhere", "has no port"),
        ("forward 0 sv::pg --insecure --ca ca.pem", "turns TLS off"),
        ("forward 0 sv::pg --resume-grace nan", "number of seconds"),
        ("forward 0 sv::pg --keepalive 0", "number of seconds"),
        ("forward 0 sv::pg --identity wfe::shard0", "cannot connect as"),
        ("forward 0 sv::pg --profile work --insecure", "leave it out, or --insecure"),
        ("up --join tpi_aeah", "cut short"),
        ("up pg=5432", "PORT=SERVICE[/HINT]"),
        ("invite ann", "give --to"),
        ("invite ann --to pg --expires 30", "such as 90m"),
        ("forward - sv::pg -- true", "use a pipe"),
        ("expose a*b tcp://127.0.0.1:1", "may not hold"),
        ("expose pg", "Missing argument"),
        ("expose pg ftp://127.0.0.1:1", "not a known scheme"),
        ("expose pg tcp://127.0.0.1", "has no port"),
        ("expose pg a=127.0.0.1:1 a=127.0.0.1:2", "the same hint"),
        ("expose pg 127.0.0.1:1 127.0.0.1:2", "no hint"),
    ],
)
def test_bad_usage_names_its_remedy_and_exits_2(line, message):
    result = CliRunner().invoke(program, line.split())
    assert result.exit_code == 2
    assert message in result.stderr


def test_options_come_from_the_environment_too():
    environment = {"TUNNELPLANE_GATEWAY": "nowhere"}
    result = CliRunner().invoke(program, ["forward", "0", "sv::pg"], env=environment)
    assert "'nowhere' has no port" in result.stderr
