import inspect
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mtc.runtime.errors import InputError, check_names, unknown_name
from mtc.runtime.places import Place, private_folder
from mtc.sources import simulated
from mtc.sources.claims import ClaimsSettings, read_claims
from mtc.sources.fetching import Fetch, Raw, as_place, fetching
from mtc.sources.gcss import read_gcss
from mtc.sources.source import Source
from mtc.sources.table import read_tensor
from mtc.tables.reading.options import ReadOptions

logger = logging.getLogger(__name__)

SIMULATORS: dict[str, Callable[..., Any]] = {
    "gcss": simulated.gcss_source,
    "claims": simulated.claims_source,
    "synthetic": simulated.synthetic_source,
}
KINDS = (*SIMULATORS, "table")
FILES = ("crosswalks", "indicator")  # the settings of a table that can name files


@dataclass(frozen=True)
class SourceSettings:
    """The parameter `source`."""

    kind: str = "gcss"
    path: Any = None
    read: dict[str, Any] = field(default_factory=dict)
    gcss: dict[str, Any] = field(default_factory=dict)
    claims: dict[str, Any] = field(default_factory=dict)
    table: dict[str, Any] = field(default_factory=dict)
    simulated: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, settings: Mapping[str, Any]) -> "SourceSettings":
        given = check_names("source setting", settings, cls)
        self = cls(**{name: value for name, value in given.items() if value is not None})
        if self.kind not in KINDS:
            raise unknown_name("source kind", self.kind, KINDS)
        ReadOptions.parse(self.read)
        ClaimsSettings.parse(self.claims)
        _check_keywords("gcss", self.gcss, read_gcss)
        _check_keywords("table", self.table, read_tensor)
        if self.kind in SIMULATORS:
            _check_keywords("simulated", self.simulated, SIMULATORS[self.kind])
        if self.kind == "synthetic" and self.path is not None:
            raise InputError("The synthetic source reads no file. Leave 'source.path' out.")
        return self


def read_source(raw: Raw, settings: dict[str, Any], horizon: int) -> Source:
    """The configured files, or else simulated ones that go through the same reader."""
    source = SourceSettings.parse(settings)
    read = ReadOptions.parse(source.read)
    with fetching(raw) as fetch:
        if source.kind == "synthetic":
            found = simulated.synthetic_source(**source.simulated)
        elif source.kind == "table":
            found = _read_table(source, read, fetch)
        elif source.kind == "claims":
            claims = ClaimsSettings.parse({"horizon": horizon, "read": read} | source.claims)
            found = _read_claims(source, claims, fetch)
        elif source.path is None:
            found = _simulate_gcss(as_place(raw), source, read)
        else:
            found = read_gcss(fetch(source.path, keep=True), read=read, **source.gcss)
    sizes = " x ".join(f"{len(mode):,} {mode.name}" for mode in found.tensor.modes)
    logger.info("Read %s: %s. %s", found.tensor.name, sizes, " ".join(found.notes))
    return found


def _read_table(source: SourceSettings, read: ReadOptions, fetch: Fetch) -> Source:
    if source.path is None or not source.table.get("modes"):
        raise InputError(
            "A source of the kind 'table' needs its file in 'source.path' and its label "
            "columns in 'source.table.modes'."
        )
    files = {name: fetch(source.table[name], keep=True) for name in FILES if name in source.table}
    return read_tensor(fetch(source.path, keep=True), read=read, **source.table | files)


def _simulate_gcss(raw: Place, source: SourceSettings, read: ReadOptions) -> Source:
    # Named by its arguments, so that two runs at once never read each other's file.
    suffix = "".join(f"-{name}{value}" for name, value in sorted(source.simulated.items()))
    with (raw / f"simulated-gcss{suffix}.csv").writing() as path:
        simulated.write_gcss(path, **source.simulated)
        return read_gcss(path, read=read, **source.gcss)


def _read_claims(source: SourceSettings, claims: ClaimsSettings, fetch: Fetch) -> Source:
    """Claim lines carry identifiers, so none are kept, not even simulated ones."""
    claims = replace(
        claims,
        zip_county=fetch(claims.zip_county, keep=True),
        code_classes=fetch(claims.code_classes, keep=True),
    )
    if source.path is not None:
        return read_claims(fetch(source.path), claims)
    with private_folder() as folder:
        lines, crosswalk = folder / "claims.csv", folder / "zip_county.csv"
        simulated.write_claims(lines, zip_county=crosswalk, **source.simulated)
        return read_claims(lines, replace(claims, zip_county=claims.zip_county or crosswalk))


def _check_keywords(section: str, settings: Any, function: Callable[..., Any]) -> None:
    wired = ("source", "read", "cache_dir")
    names = [name for name in inspect.signature(function).parameters if name not in wired]
    if not isinstance(settings, Mapping):
        raise InputError(f"'source.{section}' must be a mapping with some of: {', '.join(names)}.")
    for name in settings:
        if name not in names:
            raise unknown_name(f"setting of 'source.{section}'", name, names)
