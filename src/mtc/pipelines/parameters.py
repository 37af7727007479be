"""Reading the parameters that several stages share."""

from typing import Any

from mtc.methods.registry import METHODS, get_method
from mtc.runtime.errors import InputError
from mtc.tables.reading.options import as_tuple


def chosen_methods(methods: Any) -> tuple[str, ...]:
    """The parameter `methods` as names."""
    names = tuple(METHODS) if methods == "all" else tuple(map(str, as_tuple(methods)))
    if not names:
        raise InputError("'methods' is empty. Write all, one name, or a list such as [mtc, auto].")
    for name in names:
        get_method(name)
    return tuple(dict.fromkeys(names))
