"""A short look at the columns of files that the settings do not name."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence

from pipeline._preflight.tally import SAMPLE_VALUES, InputTally, Tally
from transforms._io.files import Reader, fold
from transforms._mapping import open_mapped
from transforms._settings import MAX_COVARIATES, Settings

_MAX_ROWS = 100_000
_MAX_FILES = 16


def wide_samples(
    readers: Sequence[Reader], settings: Settings, size: int | None, *, pool: bool
) -> dict[str, Tally]:
    """Return rows of each experiment with its own fields and the spare ones, if there are any.

    Given a `size` in bytes, they come from samples or beginnings of some of the files.
    """
    first, *rest = settings.experiments
    spare = _spare_columns(readers, settings)[: MAX_COVARIATES - len(first.watch)]
    if not spare:
        return {}
    watching = dataclasses.replace(first, watch=(*first.watch, *spare))
    wide = dataclasses.replace(settings, experiments=(watching, *rest))
    seen = InputTally(settings, spare, pool=pool)
    chosen = readers[:: 1 if size is None else math.ceil(len(readers) / _MAX_FILES)]
    limit = min(_MAX_ROWS, SAMPLE_VALUES // len(wide.fields())) // len(chosen)
    for each in chosen:
        reader, rows = open_mapped(each.origin, wide), 0
        sample = reader.sample(size // len(chosen)) if size else None
        for part in sample or reader.blocks(run=False):
            seen.read(reader, [part])
            if (rows := rows + part.rows) >= limit and size:
                break
    return {name: tally for name, tally in seen.tallies.items() if tally.rows}


def _spare_columns(readers: Sequence[Reader], settings: Settings) -> list[str]:
    after = (name for each in settings.experiments for name in each.after_treatment)
    taken = {fold(name) for name in (*settings.fields(), *after)}
    names = [name for source in settings.sources for name in source.fields or ()]
    for reader in readers:
        folded = Counter(map(fold, reader.columns))
        # A name that two columns share cannot be read.
        taken.update(name for name in folded if folded[name] > 1)
        names += reader.columns
    spare: dict[str, str] = {}
    for name in filter(None, names):
        spare.setdefault(fold(name), name)
    return [name for key, name in spare.items() if key not in taken]
