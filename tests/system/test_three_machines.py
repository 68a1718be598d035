"""The README's quick start, on three machines that share no file."""

import re
import shlex
import sys
from datetime import datetime

from testbed.docs import DOCS, example
from testbed.machines import Machine
from testbed.processes import json_lines, wait_until
from testbed.servers import postgres_program

SERVE_POSTGRES = f"""
import signal, sys
sys.path.insert(0, {str(DOCS.parent)!r})
from testbed import servers
signal.signal(signal.SIGTERM, lambda *_: sys.exit())
with servers.postgres() as server:
    print(f"port {{server.port}}.", flush=True)
    signal.pause()
"""


def test_psql_gets_its_answer_and_a_revocation_cuts_its_query(tmp_path):
    lines = re.findall(r"^\w+\$ +(.*)", example("../README.md", "console", "invite"), re.MULTILINE)
    serve, invite_db, invite_analyst, expose, up, psql, revoke = lines
    psql = psql.replace("psql", str(postgres_program("psql")), 1)
    with (
        Machine(tmp_path) as gateway,
        Machine(tmp_path, beside=gateway) as db,
        Machine(tmp_path, beside=gateway) as laptop,
    ):
        gateway.connect(db, "10.0.1", "gw.example.com")
        gateway.connect(laptop, "10.0.2", "gw.example.com")
        # PostgreSQL refuses to run as root.
        python = shlex.join([sys.executable, "-c", SERVE_POSTGRES])
        postgres = db.start(f"exec unshare --map-user=1000 --map-group=1000 {python}")
        gateway.start(serve).wait_for_log("admin listening")
        port = postgres.wait_for(lambda: re.search(r"port (\d+)\.", postgres.log), "its port")[1]
        for outsider in (gateway, laptop):
            assert outsider.run(f"echo > /dev/tcp/10.0.1.2/{port}", check=False).returncode
        assert db.run("ls").stdout == laptop.run("ls").stdout == ""

        expose = expose.replace("TOKEN", gateway.run(invite_db).stdout.strip())
        db.start(expose.replace("5432", port))
        invited = gateway.run(invite_analyst)
        assert "Warning" not in invited.stderr
        forwards = laptop.start(up.replace("TOKEN", invited.stdout.strip()))
        forwards.wait_for_text("psql -h 127.0.0.1 -p 15432")
        assert re.search(r"^ +42$", laptop.run(psql).stdout, re.MULTILINE)

        query = laptop.start(psql.replace("6 * 7", "pg_sleep(100)"))
        running = psql.replace("6 * 7", "wait_event from pg_stat_activity")
        wait_until(lambda: "PgSleep" in laptop.run(running).stdout, "the query to run")
        gateway.run(revoke)
        assert query.wait() != 0
        forwards.wait_for_refusal("the API key has been revoked")

        def audited(operation, text):
            records = json_lines(gateway.run("cat plane/audit.jsonl").stdout, operation=operation)
            return [record for record in records if text in str(record)]

        # The gateway's own records give the order, which a busy machine cannot change.
        (revoked,) = audited("admin_action", "revoke_key")
        (closed,) = wait_until(lambda: audited("tunnel_closed", "revoked"), "the tunnel's end")
        times = [datetime.fromisoformat(record["timestamp"]) for record in (closed, revoked)]
        assert times == sorted(times)

        wait_until(lambda: audited("auth_failed", "'analyst'"), "a later attempt")
        assert len(forwards.records(event="access has ended")) == 1
        assert not forwards.records(event="cannot connect")
