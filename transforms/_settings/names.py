"""How names are matched. It imports nothing, so that settings can be checked without Arrow."""


def arm_key(name: str) -> str:
    """The form in which the names of arms and events are compared."""
    return name.strip().casefold()
