"""Outside systems, a folder for each, and the table of URL schemes that finds them."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from transforms._io.sample import peek
    from transforms._io.schemes import (
        check_sink,
        is_file,
        is_stream,
        open_sink,
        open_source,
        scheme_of,
        sink_name,
    )
    from transforms._io.secrets import OPTION, PLUGIN, check_name
    from transforms._io.sink import Closed, Record, Retries, Sink, Unavailable, refusal_delay, timed
    from transforms._io.source import Poll, Source
else:
    __getattr__ = exports(__name__)
