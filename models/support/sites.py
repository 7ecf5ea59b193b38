"""NumPyro's handlers, used safely. They share one stack among all threads."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from numpyro import handlers, primitives

# Hold this whenever a model runs, which for compiled code is while it is traced.
HANDLERS = threading.RLock()


def traced(model: Callable[..., Any], key: Any, *arguments: Any, **given: Any) -> dict[str, Any]:
    """The sites of one run of `model`. `key` may be None if nothing is left to draw."""
    with HANDLERS:
        seeded = model if key is None else handlers.seed(model, key)
        return handlers.trace(seeded).get_trace(*arguments, **given)


def supplied(name: str) -> Any:
    """The value that an enclosing `Predictive`, `substitute` or `condition` holds for `name`.

    Those act on sample sites only, and would pass over a quantity that the model computes.
    """
    for handler in primitives._PYRO_STACK:
        if isinstance(handler, handlers.substitute | handlers.condition):
            if handler.data is not None and name in handler.data:
                return handler.data[name]
            if ask := getattr(handler, "substitute_fn", None):
                value = ask({"type": "param", "name": name, "value": None, "kwargs": {}})
                if value is not None:
                    return value
    return None
