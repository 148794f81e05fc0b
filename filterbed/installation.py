"""Where this copy of filterbed is on disk."""

from pathlib import Path

PACKAGE = Path(__file__).resolve().parent

# Holds configs/, the Dockerfile and the pins. In a checkout they are at its root; a wheel has them inside the package.
ROOT = PACKAGE / "bundled" if (PACKAGE / "bundled").is_dir() else PACKAGE.parent
