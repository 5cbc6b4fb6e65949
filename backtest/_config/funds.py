"""The [[fund]] tables of a config."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from covrank._config.settings import ConfigTable
from covrank._config.toml_file import check_model
from covrank._errors import ConfigError


class FundEntry(ConfigTable):
    """A [[fund]] table. Both keys name side tables by date and asset; `weights` names the fund."""

    weights: str = Field(description="the name of a side table of weights by date and asset")
    benchmark: str | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.benchmark == self.weights:
            raise ValueError(
                f"{self.weights!r} is its own benchmark, which leaves no active weight: name "
                "another table, or remove benchmark"
            )
        return self


def _distinct(funds: list[FundEntry]) -> list[FundEntry]:
    names = [fund.weights for fund in funds]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(
                f"two funds are named {name!r}, after their weights: give the table a second name"
            )
    return funds


FundEntries = Annotated[list[FundEntry], AfterValidator(_distinct)]


class _Keyword(ConfigTable):
    funds: FundEntries


def given_funds(funds: Sequence[Mapping[str, Any]] | None) -> list[FundEntry]:
    """Check the `funds` keyword."""
    if funds is None:
        return []
    if not isinstance(funds, list | tuple) or not all(map(_holds_names, funds)):
        raise ConfigError(
            'funds is a list of tables that name side tables: write funds=[{"weights": "held"}] '
            'and side={"held": frame}'
        )
    return check_model({"funds": [dict(fund) for fund in funds]}, _Keyword).funds


def fund_tables(funds: Iterable[FundEntry]) -> set[str]:
    """The names of the side tables that hold these funds' weights."""
    return {name for fund in funds for name in (fund.weights, fund.benchmark) if name is not None}


def _holds_names(fund: object) -> bool:
    return isinstance(fund, Mapping) and all(isinstance(v, str | None) for v in fund.values())
