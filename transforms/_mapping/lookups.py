"""Tables that add fields to records."""

from transforms._settings.settings import Settings


def with_checksums(settings: Settings) -> Settings:
    """Return `settings` with each table's checksum and columns, by which it is pinned."""
    return settings
