"""How every command reads its flags: counts such as 1e3, comma lists, and words in any case."""

from __future__ import annotations

import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import typer
from typer.models import OptionInfo

# Flags that choose among our own words, and never name a user's file or function.
_CHOICES = ("basis", "layout", "likelihood", "method")
_MOST_DIGITS, _MOST_VALUES = 30, 10**6


def count(text: str | int) -> int:
    """A whole number, also when it is written as 1e3, 1000.0 or 0x3E8."""
    if re.fullmatch(r"0x[0-9a-f]+", str(text), re.I):
        return int(str(text), 16)
    try:
        number = Decimal(text)
        if number.is_finite() and number.adjusted() < _MOST_DIGITS and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise typer.BadParameter(f"{text!r} is not a whole number, such as 200 or 1e3.")


def count_for_each(text: str) -> int | list[int]:
    """One whole number for all, or one for each: a list, whose items may be ranges first:last."""
    values = []
    for item in comma_list(str(text)) or [""]:
        first, colon, last = item.partition(":")
        span = range(count(first), count(last if colon else first) + 1)
        if not 0 < span.stop - span.start <= _MOST_VALUES:
            raise typer.BadParameter(f"{item!r} is no range. Give first:last, as in 0x4601:0x460C.")
        values += span
    return values if len(values) > 1 else values[0]


def comma_list(text: str) -> list[str]:
    """The items of a list. A comma in parentheses or a formula's braces belongs to its item."""
    items = re.split(r",(?![^(]*\))(?![^${]*\}[^$]*\$)", text)
    return [item.strip() for item in items if item.strip()]


def with_shared_parsing(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, with each flag that has no parser of its own read by the rules of its type."""
    for name, hint in get_type_hints(command, include_extras=True).items():
        kind, option = get_args(hint)[:2] if get_origin(hint) is Annotated else (None, None)
        if not isinstance(option, OptionInfo) or option.parser or option.callback or option.count:
            continue
        # An annotation that is kept as text would give a fresh option when it is next read.
        command.__annotations__[name] = hint
        if kind in (int, int | None) and option.min is None and option.max is None:
            option.parser, option.metavar = count, option.metavar or "N"
        elif kind in (str, str | None) and name in _CHOICES:
            option.parser, option.metavar = str.lower, option.metavar or "NAME"
        for item, read in ((int, count), (float, float), (str, str)):
            # In NAME=VALUE, a comma may belong to the value.
            if kind in (list[item], list[item] | None) and "=" not in (option.metavar or ""):
                option.parser, option.callback = _list_parser(read), _joined
                option.metavar = option.metavar or "LIST"
    return command


def _list_parser(read: Callable[[str], Any]) -> Callable[[Any], list[Any]]:
    def parse(text: Any) -> list[Any]:
        if not (items := comma_list(str(text))):
            raise typer.BadParameter("It is empty. Give at least one value, or leave it out.")
        return [read(item) for item in items]

    return parse


def _joined(lists: list[list[Any]] | None) -> list[Any] | None:
    return [item for items in lists or () for item in items] or None
