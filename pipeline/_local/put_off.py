"""Packets whose experiment had no turn in their round. They are saved in place of their effect."""

from pipeline._local.folder import Changes, StateFolder

STEP = "put off"  # stored


class PutOff:
    """`counts` has the number of each key's packets. Those that have waited longest come first."""

    def __init__(self, folder: StateFolder) -> None:
        self._folder = folder
        self.counts = {key: len(folder.cells(STEP, key)) for key in folder.keys(STEP)}

    def add(self, key: str, packets: list[bytes]) -> None:
        if packets:
            first = self.counts.get(key, 0)
            named: Changes = {str(number): data for number, data in enumerate(packets, first)}
            self._folder.add_changes(STEP, key, named)
            self.counts[key] = first + len(packets)

    def remove(self, key: str) -> None:
        if count := self.counts.pop(key, 0):
            self._folder.add_changes(STEP, key, dict.fromkeys(map(str, range(count))))


def saved_packets(folder: StateFolder, key: str, count: int) -> list[bytes]:
    """Any process may read them, since they are of earlier rounds."""
    cells = folder.cells(STEP, key) if count else {}
    return [cells[str(number)] for number in range(count)]
