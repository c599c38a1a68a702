"""A source package of the running code, for workers to install.

It is made from the modules and the installed metadata, so it needs no checkout, no build tools
and no network, and workers get exactly the code that built their graph.
"""

import io
import tarfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import pipeline
import subtle
import transforms

DISTRIBUTION = "subtle-beam"
_SETUP = """\
from setuptools import find_packages, setup

setup(
    name={name!r},
    version={version!r},
    packages=find_packages(),
    package_data={{"": ["*"]}},
    install_requires={requirements!r},
)
"""


def write_source_package(folder: Path) -> Path:
    """Write the .tar.gz into `folder`, and return its path."""
    version = metadata.version(DISTRIBUTION)
    needs = [line for line in metadata.requires(DISTRIBUTION) or () if "extra ==" not in line]
    root = f"{DISTRIBUTION.replace('-', '_')}-{version}"
    files = {
        "setup.py": _SETUP.format(name=DISTRIBUTION, version=version, requirements=needs).encode(),
        "PKG-INFO": f"Metadata-Version: 2.1\nName: {DISTRIBUTION}\nVersion: {version}\n".encode(),
        **dict(_sources()),
    }
    path = folder / f"{root}.tar.gz"
    with tarfile.open(path, "w:gz") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(f"{root}/{name}")
            # A wheel is a zip file, which has no dates before 1980.
            entry.size, entry.mtime = len(content), 946_684_800
            archive.addfile(entry, io.BytesIO(content))
    return path


def _sources() -> Iterator[tuple[str, bytes]]:
    for package in (subtle, transforms, pipeline):
        folder = Path(package.__path__[0])
        for path in sorted(folder.rglob("*")):
            name = path.relative_to(folder.parent)
            if path.is_file() and not any(part.startswith((".", "__pyc")) for part in name.parts):
                yield name.as_posix(), path.read_bytes()
