"""The command that writes forecasts out."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from covrank._cli.console import ESTIMATOR_LEFT_OUT, Jobs, paragraph, tell
from covrank._cli.data import HoldingsKeys, holdings_source
from covrank._cli.runs import Config
from covrank._errors import ConfigError

_RESERVED = r"(?i)con|prn|aux|nul|com\d|lpt\d|"  # by Windows; or no name at all


def covariance(
    config: Config,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Gets LABEL/DATE.csv for each estimator.")
    ],
    date: Annotated[
        str | None, typer.Option(metavar="D", help="As of this day. [default: the last row]")
    ] = None,
    holdings: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Holdings for DIR/risk.csv. [default: the funds']"),
    ] = None,
    keys: HoldingsKeys = None,
    jobs: Jobs = None,
) -> None:
    """Write each estimator's forecast, and the risk of your funds by asset and factor."""
    from covrank._config.config import load_config
    from covrank._config.inputs import refuse_overwriting
    from covrank._execution import Runner
    from covrank._export import next_covariances
    from covrank._store.folder import put_texts, writing
    from covrank.reports import csv_text

    if out.exists() and not out.is_dir():
        raise ConfigError(f"--out {out} is a file: name a folder")
    plan, panel = load_config(config)
    funds = plan.funds if holdings is None else []
    held = holdings_source(holdings, keys)
    found = next_covariances(plan, panel, Runner(jobs, progress=True), date, held, funds)
    for caution in found.cautions:
        tell(f"warning: {caution}")

    stamp = str(found.date).replace(" ", "T").replace("T00:00:00", "")
    stamp = re.sub("[-:]", "", stamp) if ":" in stamp else stamp
    folders = _folder_names(plan.recipes)
    paths = {label: out / folders[label] / f"{stamp}.csv" for label in found.forecasts}
    written = [*paths.values(), *(out / name for name in found.tables)]
    refuse_overwriting(written, config, holdings)

    with writing(out) as draft:  # all files or none, as one may be open in another program
        for label, path in paths.items():
            put_texts(draft, {path.relative_to(out).as_posix(): csv_text(found.matrix(label))})
        put_texts(draft, {k: csv_text(t.set_index("estimator")) for k, t in found.tables.items()})
    for path in written:
        typer.echo(path)
    for total in found.totals:
        tell(paragraph(total))
    if len(found.forecasts) < len(plan.recipes):
        raise typer.Exit(ESTIMATOR_LEFT_OUT)


def _folder_names(labels: Iterable[str]) -> dict[str, str]:
    """For each label, a name of its own that every file system takes."""
    names: dict[str, str] = {}
    for label in labels:
        name = re.sub(r"[^\w=.-]+", "_", label)[:60].strip("._")
        taken = {"risk.csv", "factor_risk.csv", *map(str.casefold, names.values())}
        while name.casefold() in taken or re.fullmatch(_RESERVED, name.partition(".")[0]):
            name = f"_{name}"
        names[label] = name
    return names
