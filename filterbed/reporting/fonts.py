"""Fonts for the letters in names that matplotlib's own font lacks, such as Chinese."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

_ONLY_BOXES = "Last Resort"  # a font that has a placeholder for every letter


class FontChoice(NamedTuple):
    families: list[str]  # in the order in which they are tried
    lacking: str  # the letters that none of them has


def fonts_for(text: str) -> FontChoice:
    families = list(mpl.rcParams["font.family"])
    lacking = {letter for letter in text if not letter.isascii() and letter.isprintable()}
    if lacking:
        lacking -= _letters_of(str(font_manager.findfont(font_manager.FontProperties())), lacking)
    for family, file in _installed() if lacking else ():
        if found := _letters_of(file, lacking):
            families.append(family)
            lacking -= found
        if not lacking:
            break
    return FontChoice(families, "".join(sorted(lacking)))


def _letters_of(file: str, letters: set[str]) -> set[str]:
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):  # it has been removed since matplotlib listed it
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


def _installed() -> Iterator[tuple[str, str]]:
    """The family and the file of each upright font, sans-serif ones first."""
    _learn_of_new_fonts()
    upright = [font for font in font_manager.fontManager.ttflist if font.style == "normal"]
    for font in sorted(upright, key=lambda font: ("Sans" not in font.name, font.weight != 400, font.name)):
        if not font.name.startswith(_ONLY_BOXES):
            yield font.name, font.fname


@functools.cache
def _learn_of_new_fonts() -> None:
    """matplotlib keeps the list of its first start, so a font that was installed on our advice would stay unknown."""
    known = {font.fname for font in font_manager.fontManager.ttflist}
    for file in sorted(set(font_manager.findSystemFonts()) - known):
        with contextlib.suppress(OSError, RuntimeError, ValueError):  # one of bitmaps, say
            font_manager.fontManager.addfont(file)
