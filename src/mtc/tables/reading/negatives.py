"""Negative values that are more likely placeholders than figures."""

import re

import numpy as np

from mtc.runtime.errors import InputError
from mtc.tables.reading.table import Table, warn

PLACEHOLDER = re.compile(r"-(\d)\1*|-9{3,}\d")  # -1, -99, -666666666, -9998
PLAIN_PLACEHOLDER = 999  # from here on, such a figure among positive ones is no real one
MOST_PLACEHOLDERS = 4  # a table has a code for each reason, and few reasons
FEWEST_POSITIVE = 5  # beside which a single negative count is odd
RARE = 0.02  # of the figures


def question_negatives(table: Table, name: str, values: np.ndarray) -> None:
    if not (negative := values < 0).any():
        return
    if problem := odd_negatives(values):
        message = table.error(
            name,
            int(negative.argmax()),
            f"{problem[0]} If it stands for an unknown value, list it in the read setting "
            f"'missing' (--missing={values[negative.argmax()]:.15g}).",
        )
        if problem[1]:
            raise InputError(str(message))
        warn(f"{message} As it is, estimates of its series may be negative too.")


def placeholders(values: np.ndarray) -> list[str]:
    """The negative values, if they are few and all look like codes."""
    distinct = np.unique(values[values < 0])
    codes = [f"{x:.15g}" for x in distinct] if len(distinct) <= MOST_PLACEHOLDERS else []
    return codes if all(map(PLACEHOLDER.fullmatch, codes)) else []


def odd_negatives(values: np.ndarray) -> tuple[str, bool] | None:
    """What is odd about the negative ones among `values`, and whether they are plainly not real."""
    negative, positive = values[values < 0], values[values > 0]
    if not len(negative) or not len(positive):
        return None
    distinct = np.unique(negative)
    if placeholders(distinct) and (len(distinct) == 1 or distinct.min() < -8):
        return "looks like a placeholder: no other figure is negative.", -distinct[0] >= max(
            PLAIN_PLACEHOLDER, positive.max()
        )
    counts = not (values > np.floor(values)).any()
    lone = counts and len(positive) >= FEWEST_POSITIVE
    if len(negative) <= max(lone, RARE * len(positive) * counts, len(positive) > 1 / RARE):
        return "is negative, which few or none of the other figures are.", False
    return None
