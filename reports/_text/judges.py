"""What the four losses, and a portfolio's risk, are called."""

from typing import NamedTuple


class Judge(NamedTuple):
    """A heading for its value, what its winner did, and the format of its value."""

    title: str
    best: str
    spec: str


JUDGES = {
    "variance": Judge("SD", "had the least risk", ".3f"),
    "horizon": Judge("Horizon SD", "had the least risk over the horizon", ".3f"),
    "qlike": Judge("QLIKE", "forecast the whole matrix best", ".4f"),
    "frobenius": Judge("Frobenius", "forecast the largest risks best", ".3e"),
}
# These judge the portfolio's returns, by an SD; the others judge the matrix.
OF_RETURNS = ("variance", "horizon")


class Terms(NamedTuple):
    """Headings for the mean and the SD, and nouns for running text."""

    avg: str = "AVG"
    sd: str = "SD"
    sd_noun: str = "SD"
    risk: str = "risk"
    volatility: str = "volatility"
    returns: str = "return"


AGAINST_BENCHMARK = Terms(
    "Excess", "TE", "tracking error", "tracking error", "tracking error", "excess return"
)
