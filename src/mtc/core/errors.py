"""Errors and warnings meant for the user."""

import difflib
from collections.abc import Iterable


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
