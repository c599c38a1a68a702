"""Notices that a live experiment gets no rows, or no longer gets any."""

from dataclasses import dataclass

from transforms._experiment.notices import Notice

_LONGEST_TICK = 180  # seconds. A longer gap is the job's own absence
_FIRST_ROW_WITHIN = 300
_LEAST_SILENCE = 600


@dataclass
class Silence:
    """Times in seconds, counted only while the job was running. The fields' names are stored."""

    now: float | None = None
    records: int = 0
    quiet: float = 0.0  # since the last record
    longest: float = 0.0  # of the silences that have ended
    active: float = 0.0  # from the first record to the last
    said: bool = False

    def tick(self, now: float, records: int) -> list[Notice]:
        """Take the time and the experiment's count of records. Return a warning if one is due."""
        passed = 0.0 if self.now is None else min(max(now - self.now, 0), _LONGEST_TICK)
        self.now = max(now, self.now or now)
        if records != self.records:
            if self.records:
                self.longest = max(self.longest, self.quiet)
                self.active += self.quiet + passed
            self.records, self.quiet, self.said = records, 0.0, False
            return []
        self.quiet += passed
        # Slow traffic and quiet nights raise the bar.
        usual = max(_LEAST_SILENCE, 3 * self.longest, 30 * self.active / max(records, 1))
        if self.said or self.quiet < (usual if records else _FIRST_ROW_WITHIN):
            return []
        self.said, minutes = True, round(self.quiet / 60)
        if not records:
            message = (
                f"No record has belonged to this experiment in {minutes} minutes. Check its name "
                "or `match`, its `where` and `start`, and input.exposure."
            )
            return [{"code": "no_rows", "message": message, "minutes": minutes}]
        message = (
            f"No record has come for {minutes} minutes, after {records:,}. If the experiment is "
            "over, give it an `end`. If not, look at what sends its events."
        )
        return [
            {
                "code": "experiment_quiet",
                "message": message,
                "minutes": minutes,
                "key": str(records),
            }
        ]
