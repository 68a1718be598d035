"""The limit that encryption sets: on two links, a byte is sealed twice and opened twice."""

from collections.abc import Iterator

from bench.model import Check, Figure, Round
from testbed.processes import program, run

RECORD_BYTES = 16 * 1024
RATE = Figure("Four passes of AES-128-GCM, on one core", "MB/s", True, baseline="openssl speed")
CPU = Figure("CPU for those four passes", "s/GB", False, baseline="openssl speed")


def bytes_a_second(*options: str) -> float:
    speed = [program("openssl", "openssl"), "speed", "-mr", "-seconds", 1, "-bytes", RECORD_BYTES]
    lines = run(*speed, *options, "-evp", "aes-128-gcm").stdout.splitlines()
    (result,) = (line for line in lines if line.startswith("+F:"))
    return float(result.rpartition(":")[2])


def cipher(pumps: list[str], rounds: int) -> Iterator[Round]:
    for _ in range(rounds):
        seconds_a_gb = 2e9 / bytes_a_second() + 2e9 / bytes_a_second("-decrypt")
        yield "openssl speed", {RATE: 1e3 / seconds_a_gb, CPU: seconds_a_gb}


CHECKS = (Check("cipher", cipher, has_release=False),)
