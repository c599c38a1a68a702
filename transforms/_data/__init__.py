"""What flows between steps, and how its values are read."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from transforms._data import columns as col
    from transforms._data import kinds
    from transforms._data.chunks import stacked, take
    from transforms._data.dates import days_in_doubt
    from transforms._data.elements import Chunk, Counts, DeadLetter, Heartbeat
    from transforms._data.ids import unit_keys
    from transforms._data.kinds import VOTERS, vote
    from transforms._data.output import NO_EXPERIMENT, SCHEMA_VERSION, Event, is_alert, warning
    from transforms._data.packets import Keyed, Packet
    from transforms._data.sieve import shown
    from transforms._data.times import NEVER, read_times
else:
    __getattr__ = exports(__name__)
