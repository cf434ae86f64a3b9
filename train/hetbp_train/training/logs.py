"""A run's log, written both to log.csv and for TensorBoard."""

import csv
import time
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.event_file_writer import EventFileWriter

from hetbp_gym.storage import naming_failures, replacing

_HEADING = ["step", "seconds", "name", "value"]


class Log:
    """The open log of a run's folder."""

    def __init__(self, folder: Path, first_step: int) -> None:
        """Open the log, and drop its entries from `first_step` on, since those steps are redone."""
        self.path = folder / "log.csv"
        lines = self.path.read_text().splitlines()[1:] if self.path.exists() else []
        kept = [row for row in csv.reader(lines) if len(row) == 4 and int(row[0]) < first_step]
        with replacing(self.path) as draft, draft.open("w", newline="") as file:
            csv.writer(file).writerows([_HEADING, *kept])
        self.events = EventFileWriter(str(folder / "tensorboard"))
        restart = SessionLog(status=SessionLog.START)
        self.events.add_event(Event(wall_time=time.time(), step=first_step, session_log=restart))

    def write(self, step: int, seconds: float, figures: dict[str, float]) -> None:
        """Append the figures of one step, at `seconds` of training."""
        with naming_failures(self.path), self.path.open("a", newline="") as file:
            csv.writer(file).writerows([step, f"{seconds:.1f}", *item] for item in figures.items())
        values = [Summary.Value(tag=name, simple_value=value) for name, value in figures.items()]
        event = Event(wall_time=time.time(), step=step, summary=Summary(value=values))
        self.events.add_event(event)

    def close(self) -> None:
        """Flush and close TensorBoard's event file."""
        self.events.close()
