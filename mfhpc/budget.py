"""The `[budget]` table of a study."""

from pydantic import Field

from mfhpc.options import Options


class Budget(Options):
    """What a campaign may spend, in the unit of the models' costs."""

    total: float = Field(gt=0)
    target_cov: float | None = Field(None, gt=0, lt=1)
    n_e: int | None = Field(None, ge=1)  # LF exploration calls
    n_q: int | None = Field(None, ge=1)  # HF calls
    r: float | None = Field(None, gt=0)  # LF calls, exploration included, for each HF call

    @property
    def fixed(self) -> list[str]:
        """The parts of the split that the user has fixed."""
        return [key for key in ("n_e", "n_q", "r") if getattr(self, key) is not None]

    def met_by(self, cov: float) -> bool:
        """Return whether this coefficient of variation meets the target, if there is one."""
        return self.target_cov is not None and cov <= self.target_cov
