"""The command that turns the next weights into shares to buy and sell."""

from pathlib import Path
from typing import Annotated

import typer

from covrank._cli.console import Jobs, paragraph, tell, write_file
from covrank._cli.data import HoldingsKeys, holdings_source
from covrank._cli.runs import Config


def orders(
    config: Config,
    holdings: Annotated[
        Path, typer.Option(metavar="FILE", help="Shares held, with prices or market values.")
    ],
    estimator: Annotated[
        str | None, typer.Option(metavar="LABEL", help="Whose weights. [default: the reference]")
    ] = None,
    cash: Annotated[
        float, typer.Option(metavar="AMOUNT", help="Cash besides the file's; negative to withdraw.")
    ] = 0,
    min_trade: Annotated[
        float, typer.Option(metavar="AMOUNT", help="The value of the smallest order.")
    ] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV file. [default: standard output]")
    ] = None,
    jobs: Jobs = None,
    keys: HoldingsKeys = None,
) -> None:
    """Give the shares to buy and sell, as CSV."""
    from covrank._config.config import load_config
    from covrank._config.inputs import refuse_overwriting
    from covrank._execution import Runner
    from covrank._orders import next_orders
    from covrank.reports import csv_text

    refuse_overwriting([out] if out else [], config, holdings)
    source = holdings_source(holdings, keys)
    runner = Runner(jobs, progress=True)
    found = next_orders(*load_config(config), runner, source, estimator, cash, min_trade)
    for caution in found.cautions:
        tell(f"warning: {caution}")
    text = csv_text(found.table.set_index("asset"))
    if out is None:
        typer.echo(text, nl=False)
    else:
        write_file(out, text)
        tell(f"Wrote {out}")
    tell(paragraph(found.summary))
