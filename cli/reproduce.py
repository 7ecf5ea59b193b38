"""`pilottrack reproduce`: the paper's figures and claims."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from .options import Json, Seed
from .output import console, notify, print_json, print_table, progress_bar


def reproduce(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for figures, tables and the report.")
    ],
    quick: Annotated[
        bool, typer.Option("--quick", help="Use fewer runs: minutes, with wider bands.")
    ] = False,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Draw the paper's eleven result figures, and judge each of its claims.

    Run it again after an interruption, and it goes on from where it was.
    """
    from .. import validation

    try:
        with progress_bar("Reproducing the paper") as progress:
            claims, nmse, report = validation.reproduce(
                output, quick=quick, seed=seed, progress=progress
            )
    except KeyboardInterrupt:
        notify("note", "Interrupted. The same command goes on from here.")
        raise
    if as_json:
        tables = {"claims": claims.to_dict("records"), "nmse": nmse.to_dict("records")}
        print_json({**tables, "report": report, "quick": quick, "seed": seed})
        return
    columns = ["claim", "paper", "ours", "verdict"]
    for topic, rows in claims.groupby("topic", sort=False):
        console().print(topic, style="bold")
        told = rows.assign(
            claim=rows["claim"] + "\n" + rows["setting"],
            ours=rows["ours"].str.replace(" | ", "\n"),
            verdict=rows["verdict"] + "\n" + rows["reason"],
        )
        print_table(columns, told[columns].to_numpy().tolist())
    tally = "; ".join(f"{name}: {n}" for name, n in claims["verdict"].value_counts().items())
    console().print(f"{len(claims)} claims. {tally}.\nReport: {report}", soft_wrap=True)
