"""The [validation] table of a config."""

from pydantic import Field, field_validator

from covrank._config.settings import ConfigTable


class ValidationSettings(ConfigTable):
    """The [validation] table: what `covrank validate` accepts, and how it groups the assets."""

    bias: list[float] = Field(default=[0.85, 1.15])
    min_covered: float = Field(default=0.95, ge=0, le=1)
    groups: str | None = None

    @field_validator("bias")
    @classmethod
    def _around_one(cls, band: list[float]) -> list[float]:
        if len(band) != 2 or not 0 <= band[0] <= 1 <= band[1]:
            raise ValueError(
                f"give the least and the most realised risk over forecast risk that you accept, "
                f"one on each side of 1, such as [0.85, 1.15], not {band}"
            )
        return band
