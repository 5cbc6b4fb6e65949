"""The studies, and what their outcomes share: a table, and a folder of CSV files with a page."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import ClassVar

import pandas as pd

from covrank._config.inputs import refuse_overwriting
from covrank._errors import ConfigError
from covrank._store.folder import check_destination, write_texts
from covrank.reports import csv_text


class Study(ABC):
    """The outcome of a study."""

    # The attribute that each CSV file holds. The last two files mark a folder as this study's.
    _FILES: ClassVar[dict[str, str]]

    @abstractmethod
    def table(self, format: str = "text") -> str: ...

    @abstractmethod
    def _page(self) -> str: ...

    def save(self, folder: str | Path) -> None:
        """Write the study's CSV files and report.html, all together or not at all."""
        claim_folder(type(self), folder)
        texts = {}
        for name, attribute in self._FILES.items():
            frame: pd.DataFrame = getattr(self, attribute)
            texts[name] = csv_text(frame.set_index(frame.columns[0]))
        write_texts(Path(folder), texts | {"report.html": self._page()})

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return self.table("html")


def claim_folder(
    study: type[Study], out: str | Path | None, config: Path | None = None
) -> Path | None:
    """Refuse a folder that this study would harm or cannot write, and give the cache in it."""
    if out is None:
        return None
    folder = Path(out)
    if (folder / "run.json").exists():
        raise ConfigError(f"{folder} is a run folder, whose report would be lost: name another")
    names = [*study._FILES, "report.html"]
    ours = all((folder / name).exists() for name in list(study._FILES)[-2:])
    refuse_overwriting([folder / name for name in names], config)
    check_destination(folder, () if ours else names)
    return folder / "cache"
