"""The commands that look at data."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from covrank._cli.console import paragraph, tell, write_file
from covrank._errors import ConfigError

if TYPE_CHECKING:
    from covrank.data import DataSource, Panel, SideSource, SideTable

_FINDINGS_SHOWN = 10

Kind = Annotated[
    str | None, typer.Option(help="prices, returns or log_returns. [default: guessed]")
]
Unit = Annotated[str | None, typer.Option(help="decimal or percent. [default: guessed]")]
Keys = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Any key of [data], as in date_format=%d/%m/%Y."
    ),
]
HoldingsKeys = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="How to read the holdings, as in unit=percent."
    ),
]


def inspect(
    path: Annotated[Path, typer.Argument(metavar="DATA|CONFIG", help="Data, or a .toml config.")],
    csv: Annotated[bool, typer.Option("--csv", help="Print the decimal simple returns.")] = False,
    everything: Annotated[bool, typer.Option("--all", help="List every finding.")] = False,
    kind: Kind = None,
    unit: Unit = None,
    keys: Keys = None,
) -> None:
    """Show how data, or a risk model's files, are read."""
    from covrank.data import DataError

    may_be_a_model = not (csv or _is_config(path))
    try:
        source, panel = _read(path, _overrides(kind, unit, keys))
    except DataError:
        if may_be_a_model and _show_model_files(path, _overrides(None, None, keys)):
            return
        raise
    # Undated rows that each have a name are rather assets than days.
    named_rows = panel.frequency == "undated" and "skipped columns" in panel.reading
    if (
        may_be_a_model
        and named_rows
        and not kind
        and _show_model_files(path, _overrides(None, None, keys))
    ):
        return
    if csv:
        from covrank.reports import csv_text

        _tell_doubts(panel)
        typer.echo(csv_text(panel.returns), nl=False)
        return
    guessed = kind is None and not _is_config(path)
    _show(_facts(source, panel, guessed))
    if _is_config(path):
        _show_side_tables(path, panel)
        _show_models(path, panel)
    for name, found in panel.findings.groupby("kind", sort=False):
        fate = "treated as missing" if name == "masked" else "left as found"
        typer.echo("\nnotes:" if name == "note" else f"\n{name}: {len(found)}, {fate}")
        firsts = found.drop_duplicates(["asset", "detail"]) if name == "masked" else found
        shown = found if everything else firsts.head(_FINDINGS_SHOWN)
        for row in shown.astype({"date": str}).fillna("").itertuples():
            place = " ".join(filter(None, [row.asset, row.date if name != "note" else ""]))
            typer.echo(paragraph(f"{place}: {row.detail}" if place else row.detail, "  "))
        if len(shown) < len(found):
            typer.echo(f"  and {len(found) - len(shown)} more; --all lists them")


def init(
    path: Annotated[Path, typer.Argument(metavar="DATA", help="A file, a folder or a glob.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The config. [default: <data's name>.toml, here]"),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing config.")] = False,
    kind: Kind = None,
    unit: Unit = None,
    keys: Keys = None,
) -> None:
    """Write a commented config that suits the data."""
    from covrank._config.inputs import refuse_overwriting
    from covrank._starters.starter import data_name, starter_config

    if _is_config(path):
        raise ConfigError(f"{path} is a config already: run it with `covrank run`")
    out = out or Path(f"{data_name(path)}.toml")
    if out.exists() and not force:
        raise ConfigError(f"{out} exists: name another file with --out, or replace it with --force")
    source, panel = _read(path, _overrides(kind, unit, keys))
    refuse_overwriting([out], None, source.path, source.membership)
    write_file(out, starter_config(source, panel, out))
    _tell_doubts(panel)
    facts = _facts(source, panel, guessed=kind is None)
    tell(f"Read {facts['returns']}, from {facts['values']}. Next: covrank run {out}")
    typer.echo(out)


def holdings_source(path: Path | None, keys: list[str] | None) -> "SideSource | None":
    """What --holdings and --set say."""
    from covrank._config.toml_file import check_model
    from covrank.data import SideSource

    if path is not None:
        return check_model(_overrides(None, None, keys) | {"path": path}, SideSource)
    if keys:
        raise ConfigError("--set says how to read the holdings: name their file with --holdings")
    return None


def _is_config(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def _overrides(kind: str | None, unit: str | None, keys: list[str] | None) -> dict[str, Any]:
    overrides: dict[str, Any] = {k: v for k, v in (("kind", kind), ("unit", unit)) if v}
    for setting in keys or []:
        key, equals, text = setting.partition("=")
        if not equals:
            raise ConfigError(f"--set {setting} has no value: write --set KEY=VALUE")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        key, dot, inner = key.strip().partition(".")  # as where.SERIES=EQ
        earlier = overrides[key] if isinstance(overrides.get(key), dict) else {}
        overrides[key] = earlier | {inner: value} if dot else value
    return overrides


def _read(path: Path, overrides: dict[str, Any]) -> tuple["DataSource", "Panel"]:
    from covrank.data import DataError, read_panel
    from covrank.data._internal import read_guessed

    if _is_config(path):
        from covrank._config.config import read_sources
        from covrank._market.currency import as_configured

        source = _checked(read_sources(path)[0].model_dump() | overrides)
        return source, as_configured(path, read_panel(source))
    try:
        return read_guessed(overrides.pop("path", path), **overrides)
    except DataError as error:
        _checked({"path": path, "kind": "returns"} | overrides)
        hint = (
            " Here, a key is given as --set KEY=VALUE." if path.exists() or "*" in str(path) else ""
        )
        raise DataError(f"{error}{hint}") from None


def _checked(keys: dict[str, Any]) -> "DataSource":
    from covrank._config.toml_file import check_model
    from covrank.data import DataSource

    return check_model(keys, DataSource)


def _facts(source: "DataSource", panel: "Panel", guessed: bool) -> dict[str, str]:
    from covrank.data._internal import counted, label, rows_a_year

    dates, assets = panel.returns.axes
    unit = "" if source.kind == "prices" else f"{source.unit} "
    missing = int(panel.returns.isna().to_numpy().sum())
    facts = {
        "path": str(source.path),
        "values": f"{unit}{source.kind.replace('_', ' ')}{' (guessed)' if guessed else ''}",
        "returns": f"{counted(len(dates), 'row')} × {counted(len(assets), 'asset')}",
        "span": f"{label(dates[0])} to {label(dates[-1])}",
        "frequency": f"{panel.frequency}, annualised by {rows_a_year(panel.periods_per_year)}",
        "assets": _some(assets.tolist()),
        "missing returns": f"{missing} ({missing / panel.returns.size:.1%})",
    }
    return facts | {k: v for k, v in panel.reading.items() if k not in ("values", "calendar")}


def _show(facts: dict[str, str]) -> None:
    for topic, statement in facts.items():
        typer.echo(f"{topic:<17} {paragraph(statement, ' ' * 18).lstrip()}")


def _show_side_tables(config: Path, panel: "Panel") -> None:
    from covrank._config.config import read_sources
    from covrank._config.side import given_tables

    sources = read_sources(config)[1]
    for name, table in given_tables(sources, panel.returns.columns).items():
        typer.echo(f"\n{paragraph(f'[side.{name}]')}")
        _show({"path": str(sources[name].path)} | _side_facts(table, panel))
        for note in table.notes:
            _show({"note": note})


def _show_models(config: Path, panel: "Panel") -> None:
    from covrank._forecast.files_facts import config_facts

    for name, facts in config_facts(config, panel):
        typer.echo(f"\n{paragraph(f'[[estimator]] {name}')}")
        for topic, statement in facts:
            _show({topic: statement})


def _show_model_files(path: Path, keys: dict[str, Any]) -> bool:
    """Show the files of a risk model, if that is what they are."""
    from covrank._forecast.files_facts import path_facts
    from covrank.data import SideSource
    from covrank.data._internal import lone_matrix

    facts = path_facts(path, keys)
    if facts is None:
        with suppress(ValueError):
            if (
                matrix := lone_matrix(SideSource.model_validate(keys | {"path": path}))
            ) is not None:
                facts = [
                    ("path", str(path)),
                    ("values", f"a covariance matrix, {len(matrix):,} × {len(matrix):,}"),
                    ("rows", _some(matrix.index.tolist())),
                    (
                        "note",
                        "To rank it as a model, put its date in its name: cov_2024-01-31.csv.",
                    ),
                ]
    for topic, statement in facts or ():
        _show({topic: statement})
    return facts is not None


def _side_facts(table: "SideTable", panel: "Panel") -> dict[str, str]:
    from covrank.data._internal import counted, label

    frame = table.values.to_frame() if table.values.ndim == 1 else table.values
    shape = f"{counted(len(frame), 'row')} × {counted(frame.shape[1], 'column')}"
    lag = f", known after {counted(table.lag, 'row')}" if table.lag else ""
    facts = {"table": f"{shape} of {table.kind}, by {table.by}{lag}"}
    if table.by != "asset":
        facts["span"] = f"{label(frame.index[0])} to {label(frame.index[-1])}"
    if table.by != "date and asset":
        facts["columns"] = _some(frame.columns.tolist())
    if table.by != "date":
        assets = panel.returns.columns
        known = frame.notna().any(axis=1 if table.by == "asset" else 0)
        lacking = assets.difference(known.index[known], sort=False).tolist()
        facts["assets"] = f"{len(assets) - len(lacking)} of the data's {len(assets)}"
        facts["assets"] += f"; no value for {_some(lacking)}" if lacking else ""
    missing = int(frame.isna().to_numpy().sum())
    return facts | {"missing values": f"{missing} ({missing / frame.size:.1%})"}


def _some(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 8 else [*names[:6], "…", names[-1]])


def _tell_doubts(panel: "Panel") -> None:
    for detail in panel.findings.loc[panel.findings["kind"] == "note", "detail"]:
        tell(f"warning: {detail}")
