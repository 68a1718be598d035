"""`python -m fuzz`, from the root of the checkout."""

import hashlib
import subprocess
import sys
from pathlib import Path

import click

from fuzz import configs, http, parsers, seeds
from tunnelplane.wire import tunnelplane_pb2 as pb

OUTPUT = Path("build/fuzz")
NATIVE = Path("src/tunnelplane/core/native")
SEEDS = {
    "link": seeds.link_scripts,
    "message": lambda: seeds.messages() + seeds.messages(pb.DownstreamMessage),
    "parsers": parsers.seeds,
    "http": http.seeds,
    "configs": configs.seeds,
    "agreement": seeds.conversations,
}


def command_for(name: str) -> list[str]:
    harness, program = Path("fuzz", f"{name}.c"), OUTPUT / name / "fuzzer"
    if not harness.exists():
        return [sys.executable, "-m", "fuzz.run_atheris", f"fuzz.{name}"]
    sources = [harness, *(file for file in NATIVE.glob("*.c") if not file.match("module*"))]
    newest = max(file.stat().st_mtime for file in [*sources, *NATIVE.glob("*.h")])
    if not program.exists() or program.stat().st_mtime < newest:
        subprocess.run(
            [
                *("clang", "-std=c11", "-g", "-O1", "-Wall", "-Wextra", f"-I{NATIVE}"),
                *("-fsanitize=fuzzer,address,undefined", "-fno-sanitize-recover=all"),
                # gcc defines this by itself.
                "-D__SANITIZE_ADDRESS__",
                *(*sources, "-o", program, "-lssl", "-lcrypto"),
            ],
            check=True,
        )
    return [str(program)]


def fuzz(name: str, seconds: int) -> bool:
    corpus = OUTPUT / name / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for seed in SEEDS[name]():
        (corpus / hashlib.sha1(seed).hexdigest()).write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-max_len=4096", "-timeout=30"]
    options += [f"-artifact_prefix={OUTPUT / name}/", "-verbosity=0", "-print_final_stats=1"]
    return subprocess.run([*command_for(name), *options, corpus]).returncode == 0


@click.command(context_settings={"show_default": True})
@click.argument("names", nargs=-1, type=click.Choice(SEEDS))
@click.option("--seconds", type=click.IntRange(1), default=600, help="For each fuzzer.")
def main(names: tuple[str, ...], seconds: int) -> None:
    """Run the named fuzzers, or all. Their corpora, and inputs that fail, are in build/fuzz."""
    failed = []
    for name in names or SEEDS:
        click.echo(f"Fuzzing {name} for {seconds} s", err=True)
        if not fuzz(name, seconds):
            failed.append(name)
    if failed:
        raise click.ClickException(f"{', '.join(failed)} failed: the inputs are under {OUTPUT}")


main()
