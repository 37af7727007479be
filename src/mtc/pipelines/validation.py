"""Refusing a wrong parameter before any work starts."""

import difflib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from mtc.methods.contract import Options
from mtc.pipelines.experiments import design
from mtc.pipelines.ingestion.nodes import SourceSettings
from mtc.pipelines.parameters import chosen_methods
from mtc.pipelines.recovery import nodes as recovery
from mtc.runtime.errors import InputError, unknown_name
from mtc.scoring.masks import Mask
from mtc.tables.reading.options import check_counts

SECTIONS: dict[str, Callable[[Any], object]] = {
    "source": SourceSettings.parse,
    "date_groups": dict,
    "mask": Mask.parse,
    "options": Options.parse,
    "experiments": design.Settings.parse,
    "recovery": recovery.Settings.parse,
}
# `views` and `known_maps` name things in the data, and are checked once those are read.
NAMES = (*SECTIONS, "methods", "scheduler", "horizon", "views", "known_maps")


def validate(parameters: Mapping[str, Any]) -> None:
    for name in parameters:
        if name not in NAMES:
            raise _unknown(str(name), parameters)
    if missing := [name for name in NAMES if name not in parameters]:
        raise InputError(
            f"The parameter '{missing[0]}' is missing. `mtc init` restores deleted files of conf/."
        )
    for name, parse in SECTIONS.items():
        if not isinstance(section := parameters[name], Mapping):
            raise InputError(
                f"'{name}' holds settings, so it cannot be {section!r}. Write {name}.NAME=VALUE."
            )
        parse(section)
    chosen_methods(parameters["methods"])
    check_counts(0, horizon=parameters["horizon"])
    if not isinstance(parameters["scheduler"], str | None):
        raise InputError("'scheduler' must be null, local or an address such as tcp://host:8786.")


def _unknown(name: str, parameters: Mapping[str, Any]) -> InputError:
    """`rank` is a likelier slip than `optoins`: look inside the sections too."""
    inner = list(_inner_names({key: parameters[key] for key in SECTIONS if key in parameters}))
    nearest = difflib.get_close_matches(name, [*NAMES, *(last for last, _ in inner)], n=1)
    if not nearest or nearest[0] in NAMES:
        return unknown_name("parameter", name, NAMES)
    paths = " or ".join(f"'{path}'" for last, path in inner if last == nearest[0])
    return InputError(f"Unknown parameter '{name}'. Did you mean {paths}?")


def _inner_names(section: Any, prefix: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(section, Mapping):
        for name, value in section.items():
            yield str(name), f"{prefix}{name}"
            yield from _inner_names(value, f"{prefix}{name}.")
