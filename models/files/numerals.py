"""Numbers that were saved as text, as MATLAB, NumPy, pandas and spreadsheets spell them."""

from __future__ import annotations

import dataclasses
import math
import re

import numpy as np

from ..support.errors import InputError
from .stored import Stored

_MISSING = {"", "na", "n/a", "#n/a", "#na", "<na>", "null", "none", "missing", "--", "-"}
_SPELLINGS = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "*": None})


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING


def number(text: str) -> complex | float | None:
    """The value of 1.5, 1+2i, (1-2j), TRUE or the like. It is NaN if missing, and None if text."""
    if "_" in text:
        return None
    try:
        return float(text)
    except ValueError:
        word = text.translate(_SPELLINGS).strip().lstrip("'").lower()
    # Python puts a complex number in brackets, and an accountant a negative one.
    word = word.strip("()") if word.endswith(("i)", "j)")) else word
    if word in _MISSING:
        return math.nan
    if word in ("true", "false"):
        return float(word == "true")
    word = re.sub(r"\s*([+-])\s*", r"\1", word.strip()).replace("+-", "-")
    try:
        # A bare i or j is a heading.
        return complex(f"{word[:-1]}j") if word[-1] in "ij" and word[1:] else float(word)
    except (ValueError, IndexError):
        return None


def parsed(name: str, array: Stored) -> Stored:
    """An array of text as the numbers that it spells."""
    texts = array.read(())
    texts = np.strings.decode(texts, errors="replace") if texts.dtype.kind == "S" else texts
    numbers = [number(text) for text in texts.ravel().tolist()]
    if None in numbers:
        raise InputError(
            f"{name} holds text that is no number, such as "
            f"{str(texts.flat[numbers.index(None)])[:30]!r}. Save it as one numeric array."
        )
    values = np.array(numbers).reshape(array.shape)
    return dataclasses.replace(array, dtype=values.dtype, read=lambda part: values[(*part, ...)])
