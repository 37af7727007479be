"""Errors and warnings meant for the user."""

import difflib
import errno
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any


class InputError(ValueError):
    """A mistake the user can mend. The message names the place and the remedy."""


class MethodNotApplicable(InputError):
    """The method cannot run on this problem. The message says why."""


class DataWarning(UserWarning):
    """The input was accepted, but something in it deserves a look."""


class ConvergenceWarning(UserWarning):
    """A fit reached `max_iter` while it was still improving fast."""


def unknown_name(kind: str, name: object, choices: Iterable[object]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    valid = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(str(name), valid, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    shown = ", ".join(valid[:30]) + (", ..." if len(valid) > 30 else "")
    return InputError(f"Unknown {kind} '{name}'.{hint} Choose from: {shown}.")


def check_names(kind: str, settings: Mapping[str, Any] | None, cls: Any) -> dict[str, Any]:
    """`settings` as the arguments of a dataclass, refusing a misspelt name."""
    names = [each.name for each in fields(cls)]
    if not isinstance(settings, Mapping | None):
        raise InputError(f"The {kind}s must be a mapping with some of: {', '.join(names)}.")
    for name in settings or {}:
        if name not in names:
            raise unknown_name(kind, name, names)
    return dict(settings or {})


def unreadable(path: object, error: Exception) -> InputError:
    """The error for a stored file that the system would not hand over, or that makes no sense."""
    # Decompressors raise OSError with no number, and a seek to a garbled offset gives EINVAL.
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return InputError(f"Cannot read '{path}': {error.strerror}. Check the path and its rights.")
    return InputError(
        f"'{path}' is damaged ({error}). Restore it from a copy, or run again what wrote it."
    )
