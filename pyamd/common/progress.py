"""How far the script's own dynamics has come."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    place: str
    done: int  # steps
    total: int
    seconds: float

    @property
    def seconds_left(self) -> float | None:
        return self.seconds * (self.total / self.done - 1) if self.done else None

    def __str__(self) -> str:
        left = "" if self.seconds_left is None else f", {time_left(self.seconds_left)}"
        return (
            f"Preparing: step {self.done:,} of {self.total:,}{left}, at {self.place}. "
            "--no-prepare leaves the script's dynamics out."
        )


def time_left(seconds: float) -> str:
    for unit, name in ((3600, "h"), (60, "min")):
        if seconds > 1.5 * unit:
            return f"about {seconds / unit:.0f} {name} left"
    return f"about {seconds:.0f} s left"
