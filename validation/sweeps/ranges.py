"""Ranges as MATLAB writes them: -10:5:30 and 1:4 include both ends."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

from ...models import InputError

_MOST_VALUES = 10_000


def expanded(value: Any) -> list[Any]:
    """The numbers of a range, or anything else as it is. Decimals keep 0:0.1:0.3 exact."""
    if not isinstance(value, str) or ":" not in value:
        return [value]
    try:
        first, *middle, last = map(Decimal, value.split(":"))
        (step,) = middle or [Decimal(1)]
        steps = (last - first) / step
        if 0 <= steps < _MOST_VALUES and step.is_finite():
            return [float(first + index * step) for index in range(int(steps) + 1)]
    except (ArithmeticError, ValueError):
        pass
    raise InputError(
        f"{value!r} is no range of 1 to {_MOST_VALUES} values. Give first:step:last, as 0:5:30."
    )
