from pathlib import Path
from typing import Annotated

import typer

from ._common import AsJson, console, print_json, progress_bar


def replay(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="A recording from `serve --record`: a file, a folder, or one part from a folder.",
        ),
    ],
    as_json: AsJson = False,
) -> None:
    """Replay a recording and check every decision.

    This feeds the recorded readings to the supervisor again, and compares each decision with the recorded
    decision bit for bit. The exit status is 1 if any decision differs.
    """
    from ...supervisor.hardware.recording import replay as player

    with progress_bar(file.name) as progress:
        outcome = player.replay(file, progress)
    first = outcome["first_mismatch"]
    if as_json:
        print_json(outcome)
    else:
        lines = [f"{outcome['steps']:,} steps, {outcome['mismatches']:,} mismatches"]
        lines[0] += f", in {outcome['parts']:,} parts" * (outcome["parts"] > 1)
        if first:
            place = f"step {first['step']}, at {first['time_s']} s" + f" in {first.get('part')}" * (
                "part" in first
            )
            lines.append(f"The first mismatch is in {place}: {', '.join(first['fields'])}.")
            lines.append(
                f"The recording was made by multipack {outcome['recorded_by']}, "
                "and an exact replay needs the same release."
            )
        if outcome["inexact_parts"]:
            lines.append(
                "A checkpoint was written by another release, so the "
                "replay of its part starts from the saved state alone."
            )
        if outcome["torn"]:
            lines.append(
                "A file was cut short, or is still being written. It was read up to its last whole line."
            )
        console().print("\n".join(lines), soft_wrap=True)
    if first:
        raise typer.Exit(1)
