"""`python -m bench.hostile`: each abusive input in turn, and then all together."""

import click

from bench.hostile.abuses import ABUSES
from bench.hostile.scene import Scene
from bench.hostile.turn import HEADINGS, take_turn
from bench.peers.product import PUMPS
from bench.report import table
from testbed.processes import raise_descriptor_limit

TOGETHER = "together"
TOGETHER_FACTOR = 10


@click.command(context_settings={"show_default": True})
@click.argument("names", nargs=-1, type=click.Choice([*ABUSES, TOGETHER]))
@click.option("--pump", type=click.Choice([*PUMPS, "release"]), default="native")
@click.option(
    "--seconds",
    type=click.FloatRange(0.5, 60),
    default=2.0,
    help=f"For each abuse. Together they get {TOGETHER_FACTOR} times as long.",
)
def main(names: tuple[str, ...], pump: str, seconds: float) -> None:
    """Run the named abuses, or all, against a gateway that this starts on loopback."""
    raise_descriptor_limit(12_000)
    rows = []
    with Scene(pump) as scene:
        scene.start()
        at_start = scene.gateway.resident_bytes()
        for name in names or [*ABUSES, TOGETHER]:
            if name == TOGETHER:
                turn = take_turn(scene, list(ABUSES), TOGETHER_FACTOR * seconds, at_start)
            else:
                turn = take_turn(scene, [name], seconds, at_start)
            rows.append([name, *turn.cells()])
            click.echo("  ".join(rows[-1]), err=True)
            if not scene.gateway.running:
                break
        click.echo(table([list(HEADINGS), *rows]))
    if any(row[-1] != "ok" for row in rows):
        raise click.ClickException("the bystander was hurt: see the rows above")


if __name__ == "__main__":
    main()
