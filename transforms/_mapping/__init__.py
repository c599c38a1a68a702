"""From an input's own records to the rows that the settings describe."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from transforms._decode.errors import Interrupted
    from transforms._decode.records import BadRecord
    from transforms._mapping.conditions import meets
    from transforms._mapping.decoder import Decoder
    from transforms._mapping.files import mapped_reader, open_mapped
    from transforms._mapping.lookups import with_checksums
    from transforms._mapping.samples import decode_records, map_records, sample_records
else:
    __getattr__ = exports(__name__)
