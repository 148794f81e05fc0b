"""Where this copy of filterbed is on disk, and which code it is."""

import functools
import hashlib
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent

# Holds configs/, the Dockerfile and the pins. In a checkout they are at its root; a wheel has them inside the package.
ROOT = PACKAGE / "bundled" if (PACKAGE / "bundled").is_dir() else PACKAGE.parent


@functools.cache
def source_digest() -> str:
    """Tells two copies apart where their version numbers do not, as with an edited clone."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("[!.]*.py")):
        digest.update(name.encode() + (PACKAGE / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]
