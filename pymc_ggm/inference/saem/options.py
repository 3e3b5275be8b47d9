"""The arguments that shape a run of SAEM."""

from dataclasses import dataclass

from pymc_ggm.data.arguments import choice, count, positive, probability


@dataclass(frozen=True)
class SaemOptions:
    """The arguments of `saem` that shape a run, checked."""

    schedule: str = "auto"
    trace: str | None = None
    normalize: bool | None = None
    tau_start: float | None = None
    r_start: float | None = None
    starts: int | None = None
    max_effort: float | None = None

    def __post_init__(self) -> None:
        choice("schedule", self.schedule, ("auto", "paper"))
        choice("trace", self.trace, (None, "mean", "draw"))
        checks = {
            "tau_start": positive,
            "r_start": probability,
            "starts": count,
            "max_effort": positive,
        }
        for name, check in checks.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(name, getattr(self, name)))
