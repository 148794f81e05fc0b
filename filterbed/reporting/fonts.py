"""Fonts for the letters in names that matplotlib's own font lacks, such as Chinese."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

_PLACEHOLDER_FONT = "Last Resort"  # a font that has a placeholder for every letter


class FontChoice(NamedTuple):
    """The fonts in which to draw a text."""

    families: list[str]  # in the order in which they are tried
    missing: str  # the letters that none of them has


def fonts_for(text: str) -> FontChoice:
    families = list(mpl.rcParams["font.family"])
    missing = {letter for letter in text if not letter.isascii() and letter.isprintable()}
    if missing:
        missing -= _supported_letters(str(font_manager.findfont(font_manager.FontProperties())), missing)
    for family, file in _installed() if missing else ():
        if found := _supported_letters(file, missing):
            families.append(family)
            missing -= found
        if not missing:
            break
    return FontChoice(families, "".join(sorted(missing)))


def _supported_letters(file: str, letters: set[str]) -> set[str]:
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):  # it has been removed since matplotlib listed it
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


def _installed() -> Iterator[tuple[str, str]]:
    """Yield the family and the file of each upright font, sans-serif ones first."""
    _register_new_fonts()
    upright = [font for font in font_manager.fontManager.ttflist if font.style == "normal"]
    for font in sorted(upright, key=lambda font: ("Sans" not in font.name, font.weight != 400, font.name)):
        if not font.name.startswith(_PLACEHOLDER_FONT):
            yield font.name, font.fname


@functools.cache
def _register_new_fonts() -> None:
    """Add fonts installed since matplotlib cached its font list, such as one that our warning suggested."""
    known = {font.fname for font in font_manager.fontManager.ttflist}
    for file in sorted(set(font_manager.findSystemFonts()) - known):
        with contextlib.suppress(OSError, RuntimeError, ValueError):  # such as a bitmap font
            font_manager.fontManager.addfont(file)
