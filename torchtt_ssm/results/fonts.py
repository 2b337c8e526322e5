"""Fonts for names with letters that matplotlib's default font lacks, as it lacks Chinese and Japanese ones."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

BOX = "□"
PLACEHOLDERS = "Last Resort"  # a font that has a box for every character
_reported: set[str] = set()


def _has(file: str, letter: str) -> bool:
    with suppress(OSError, RuntimeError):  # the font may be gone since matplotlib listed it, or be broken
        return font_manager.get_font(file).get_char_index(ord(letter)) != 0
    return False


def _family_has(family: str, letter: str) -> bool:
    with suppress(ValueError):  # it is not installed
        properties = font_manager.FontProperties(family=[family])
        return _has(font_manager.findfont(properties, fallback_to_default=False), letter)
    return False


@cache
def _family_with(letter: str) -> str | None:
    """The first installed family that has `letter`, in the order of their names."""
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: font.name)
    found = (font.name for font in fonts if not font.name.startswith(PLACEHOLDERS) and _has(font.fname, letter))
    return next((name for name in found if _family_has(name, letter)), None)


@contextmanager
def legible(figure: Figure) -> Iterator[None]:
    """Inside, each text of `figure` falls back on installed fonts that have its letters.

    A letter that no font has is a box, with one warning in place of matplotlib's for each letter and each picture.
    """
    originals, lost = {}, set[str]()
    for text in figure.findobj(Text):
        words, families, absent = text.get_text(), list(text.get_fontfamily()), set()
        for letter in sorted(letter for letter in set(words) if not letter.isascii()):
            if any(_family_has(family, letter) for family in families):
                continue
            if (family := _family_with(letter)) is None:
                absent.add(letter)
            else:
                families.append(family)
                text.set_fontfamily(list(families))
        if absent:
            originals[text], lost = words, lost | absent
            text.set_text(words.translate(dict.fromkeys(map(ord, absent), BOX)))
    try:
        if not lost <= _reported:
            _reported.update(lost)
            warnings.warn(
                f"no installed font has {''.join(sorted(lost))!r}, so the plots show boxes; install one that has, "
                "such as one of the Noto fonts, and remove matplotlib's fontlist cache",
                stacklevel=1,
            )
        yield
    finally:
        for text, words in originals.items():
            text.set_text(words)
