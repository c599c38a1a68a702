"""Output events in plain words, said once for the terminal, the report, Slack and Alertmanager.

Everything here is plain text. Each of those escapes it for its own markup.
"""

from transforms._wording.doubts import casts_doubt, in_doubt, with_doubts
from transforms._wording.figures import Scale, count, is_known, percent, plural
from transforms._wording.findings import (
    Finding,
    arm_sizes,
    contrasts,
    describe,
    judge,
    overall,
    scale,
)
from transforms._wording.names import arm, printable, shorten
