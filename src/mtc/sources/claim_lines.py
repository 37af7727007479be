"""One claims file as compact rows, with no identifier left readable."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtc.methods.progress import progress
from mtc.runtime.errors import InputError
from mtc.sources import claim_columns, crosswalks, icd
from mtc.sources.claim_columns import Roles
from mtc.tables.reading.dates import parse_dates
from mtc.tables.reading.numbers import parse_numbers
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.reader import PathLike, load
from mtc.tables.reading.table import Column, Table, fold, sort_cells

NO_LABEL = {"", "NA", "N/A", "NAN", "NULL", "NONE", "-"}
LOCAL_COUNTY = re.compile(r"(\d{1,3})(?:\.0+)?")  # FIPS and SSA number each state's counties anew
IN_STATE = "/"  # between a state and a county that do not make up a code of five digits
# Diagnoses newer than the packaged tables look like procedures too, but are far rarer than this.
MOST_PROCEDURES = 0.05


def read_lines(
    path: PathLike, given: Mapping[str, object], patterns: Sequence[str], read: ReadOptions
) -> pd.DataFrame:
    """A file's rows under the names of their roles. Other columns are dropped as they are read."""
    roles: Roles = {}
    headers: list[str] = []
    n_rows = 0

    def narrow(batch: Table) -> Table:
        nonlocal n_rows
        batch = replace(batch, private=True)
        if not roles:
            roles.update(claim_columns.find_columns(batch, given, patterns))
            headers.extend(batch.columns)
        advance(n_rows := n_rows + len(batch), 0, "")
        columns = {header: _compact(batch, role, header) for role, header in roles.items()}
        return batch.with_frame(pd.DataFrame(columns, batch.frame.index))

    with progress(Path(path).name, True, "rows") as advance:
        table = load(path, read, narrow=narrow)
    if not len(table):
        raise InputError(f"{path} is empty: it has no rows below its header.")
    if not patterns:
        for header in filter(claim_columns.is_bare_code, claim_columns.diagnoses_of(roles)):
            _refuse_procedures(Column.of(table, header))
    lines = table.frame.set_axis(list(roles), axis=1)
    dates = Column.of(table, roles["date"])
    lines["date"] = parse_dates(dates, whole=True)[dates.codes]
    counties = claim_columns.is_county(roles["location"])
    if "state" in roles:
        lines["location"] = _within_states(lines["location"], lines.pop("state"))
    elif counties and given["state"] is not False:
        _refuse_local_counties(Column.of(table, roles["location"]))
    if "count" in roles:
        lines["count"] = counts = parse_numbers(table, roles["count"])
        if (counts < 0).any():
            raise table.error(roles["count"], int(np.argmax(counts < 0)), "is negative.")
        if len(headers) == len(roles):  # otherwise rows differ by age, payer..., and are added up
            labels = [role for role in lines.columns if role != "count"]
            sort_cells([table], lines.groupby(labels, observed=True).ngroup().to_numpy())
    elif "claim" not in roles:
        lines["claim"] = np.uint64(0)
    lines.attrs = {
        "location": roles["location"],
        "simulated": "simulated" in headers,
        "account": claim_columns.account(roles, headers),
    }
    return lines


def tidy_place(text: str, header: str) -> str:
    if re.search(r"zip[-_ ]?3", fold(header)):
        return text.zfill(3) if text.isdigit() else text.upper()
    if claim_columns.is_county(header) or "fips" in fold(header):
        return crosswalks.tidy_fips(text).upper()
    return crosswalks.tidy_zip(text)


def is_five_digits(label: str) -> bool:
    return len(label) == 5 and label.isdigit()


def state_of(county: str) -> str | None:
    return county[:2] if is_five_digits(county) else county.rpartition(IN_STATE)[0] or None


def _compact(batch: Table, role: str, header: str) -> Any:
    """A column in few bytes. An identifier becomes a 64-bit hash, or 0 if there is none."""
    series = batch.frame[header]
    if role == "count" or (role == "date" and series.dtype != "str"):
        return series.array
    if role == "claim":
        if series.dtype.kind == "f" and (series.dropna() % 1 == 0).all():
            series = series.astype("Int64")
        texts = series.astype("str").fillna("").str.strip()
        hashes = pd.util.hash_array(texts.to_numpy(object), categorize=False)
        return np.where(texts.str.upper().isin(NO_LABEL), np.uint64(0), hashes)
    column = Column.of(batch, header)
    return pd.Categorical(pd.Series(column.texts, dtype="str"))[column.codes]


def _within_states(counties: pd.Series, states: pd.Series) -> "pd.Categorical[str]":
    """Each county under a label that no other state's has."""
    names, state_names = counties.cat.categories, states.cat.categories
    keys = counties.cat.codes.to_numpy(np.int64) * len(state_names) + states.cat.codes.to_numpy()
    rows, distinct = pd.factorize(keys)
    pairs = zip(*np.divmod(distinct, len(state_names)), strict=True)
    labels = [_national(names[county], state_names[state]) for county, state in pairs]
    return pd.Categorical(pd.Series(labels, dtype="str"))[rows]


def _national(county: str, state: str) -> str:
    if is_five_digits(crosswalks.tidy_fips(county)):
        return county
    if county.upper() in NO_LABEL or state.upper() in NO_LABEL:
        return ""
    if local := LOCAL_COUNTY.fullmatch(county):
        county = local[1].zfill(3)
        if number := re.fullmatch(r"(\d{1,2})(?:\.0+)?", state):
            return number[1].zfill(2) + county
    return state + IN_STATE + county.replace(IN_STATE, " ")


def _refuse_local_counties(column: Column) -> None:
    local = np.array([bool(LOCAL_COUNTY.fullmatch(text)) for text in column.texts])
    blank = np.array([text.upper() in NO_LABEL for text in column.texts])
    if 2 * local[column.codes].sum() > (~blank)[column.codes].sum():
        raise InputError(
            f"{column.table.name}: the county codes in '{column.name}' have at most three digits, "
            "so they are unique only within a state. Name the column of states with 'state', or "
            "set 'state' to false if all claims are from one."
        )


def _refuse_procedures(column: Column) -> None:
    suspect = np.array([icd.is_procedure(crosswalks.tidy_code(text)) for text in column.texts])
    if (share := suspect[column.codes].mean()) > MOST_PROCEDURES:
        raise InputError(
            f"{column.table.name}: {share:.0%} of the codes in '{column.name}' look like "
            "procedures (CPT, HCPCS or ICD-10-PCS), not diagnoses. Name the columns of diagnoses "
            "with 'diagnoses', or keep only the rows that hold one."
        )
