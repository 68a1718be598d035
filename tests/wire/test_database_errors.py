"""A peer's text cannot break out of an error reply."""

from tunnelplane.wire.database_errors import error_reply

TEXT = "a\r\n+OK\0\x1b[2J" + "é" * 5000


def test_each_reply_is_one_whole_message_of_plain_text():
    redis, mysql, postgres = (
        error_reply(each, TEXT, TEXT) for each in ("redis", "mysql", "postgres")
    )
    assert redis.startswith(b"-ERR ") and redis[:-2].decode().isprintable()
    assert int.from_bytes(mysql[:3], "little") == len(mysql) - 4 <= 514
    assert mysql[3:5] == b"\0\xff" and mysql[7:].decode().isprintable()
    assert int.from_bytes(postgres[1:5]) == len(postgres) - 1
    fields = postgres[5:-2].decode().split("\0")
    assert [field[0] for field in fields] == list("SVCMH") and all(map(str.isprintable, fields))
