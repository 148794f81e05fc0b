"""Where this copy of filterbed is on disk, and which code it is."""

import functools
import hashlib
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent

# Holds configs/, the Dockerfile and the pins. In a checkout they are at its root; a wheel has them inside the package.
ROOT = PACKAGE / "bundled" if (PACKAGE / "bundled").is_dir() else PACKAGE.parent

# For the environment of a child. A cluster has more processes than cores as it is.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


@functools.cache
def source_digest() -> str:
    """Tells two copies apart where their version numbers do not, as with an edited clone."""
    digest = hashlib.sha256()
    files = [*PACKAGE.rglob("[!.]*.py"), *(PACKAGE / "filters/external").glob("[!.]*.m")]
    for name in sorted(path.relative_to(PACKAGE).as_posix() for path in files):
        digest.update(name.encode() + (PACKAGE / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]
