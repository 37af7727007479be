"""Which column of a claims file holds what, to judge by its header."""

import fnmatch
import re
from collections.abc import Mapping, Sequence

from mtc.runtime.errors import InputError
from mtc.tables.reading.table import Table, examples, fold, header_key

Roles = dict[str, str]  # role -> header. Diagnoses are "diagnosis 0", "diagnosis 1", ...

# The first that is present wins. Those in capitals are of CMS's Medicare and Medicaid files.
USUAL_NAMES = {
    "location": (
        *("zip", "zip_code", "zipcode", "zip5", "patient_zip", "fips", "county_fips"),
        *("member_zip", "BENE_MLG_CNTCT_ZIP_CD", "BENE_ZIP_CD", "BENE_ZIP", "ZIP_CD"),
        *("STATE_CNTY_FIPS_CD", "BENE_COUNTY_CD", "BENE_CNTY_CD", "COUNTY_CD", "CNTY_CD"),
        *("county_code", "county"),
    ),
    "date": (
        *("service_date", "date", "date_of_service", "dos", "from_date", "CLM_FROM_DT", "FROM_DT"),
        *("SRVC_BGN_DT", "SRVC_DT", "CLM_ADMSN_DT", "ADMSN_DT", "CLM_THRU_DT", "THRU_DT"),
    ),
    "claim": (
        *("claim_id", "claimid", "CLM_ID", "claim_number", "claim_no", "claim"),
        *("CUR_CLM_UNIQ_ID", "MEDPAR_ID"),
    ),
    "count": ("count",),
    "state": (
        *("BENE_STATE_CD", "SP_STATE_CODE", "STATE_CD", "state_code", "state_fips", "statefp"),
        *("patient_state", "member_state", "state"),
    ),
}
# A header is of diagnoses if it has one of these words, and otherwise only numbers and QUALIFIERS.
DIAGNOSIS = {"diagnosis", "diagnoses", "diag", "dx", "pdx", "dgns", "icd"}
QUALIFIERS = {
    *("code", "cd", "cm", "i", "e", "clm", "claim", "line", "fst", "first", "external"),
    *("principal", "principle", "prncpal", "prncpl", "princ", "prin", "primary", "main"),
    *("secondary", "sec", "other", "oth", "additional", "discharge", "final"),
    *("admitting", "admit", "admission", "adm", "admtg", "admtng"),
}
VERSION = {"version", "vrsn", "ver"}
PROCEDURE = {"procedure", "proc", "prcdr", "pcs", "px", "pr", "cpt", "hcpcs"}
# These stand beside a diagnosis and say something about it.
REMARKS = {
    *("poa", "ind", "indicator", "flag", "sw", "type", "qualifier", "pointer", "seq"),
    *("desc", "description", "date", "dt", "count", "cnt"),
}
NO_DIAGNOSIS = VERSION | PROCEDURE | REMARKS
BARE_CODE = re.compile(r"code ?(code)? ?\d*")  # may as well be of procedures or drugs
IDENTIFIER = re.compile(
    r"(patient|pat|member|person|subscriber|bene(ficiary)?|claim|clm|desynpuf|msis)"
    r" ?(id|no|number|key)?|mrn|ssn"
)


def find_columns(table: Table, given: Mapping[str, object], patterns: Sequence[str]) -> Roles:
    """`given` has a header for each role, or None to look for one, or False if there is none."""
    found: Roles = {}
    for role, usual in USUAL_NAMES.items():
        if (name := given[role]) is not False:
            header = table.find(*usual) if name is None else table.column(str(name))
            found |= {role: header} if header else {}
        if role in ("location", "date") and role not in found:
            raise InputError(f"{table.name}: found no {role} column. Name it with '{role}'.")
    if "count" in found and "claim" in found:  # a count on claim lines is of units or days
        del found["claim" if given["count"] else "count"]
    if not is_county(found["location"]):
        found.pop("state", None)
    headers = _named(table, patterns) if patterns else _usual_diagnoses(table)
    if not headers:
        raise InputError(f"{table.name}: found no diagnosis column. Name them with 'diagnoses'.")
    found |= {f"diagnosis {i}": header for i, header in enumerate(dict.fromkeys(headers))}
    if version := next((h for h in table.columns if _is_version(h) and h not in headers), None):
        found["version"] = version
    for role, header in found.items():
        if role != "claim" and IDENTIFIER.fullmatch(header_key(header)):
            raise InputError(
                f"{table.name}: '{header}' identifies patients or claims, so it cannot be the "
                f"{role.split()[0]}. Check the column settings."
            )
    if len(set(found.values())) < len(found):
        raise InputError(f"{table.name}: one column is named for two purposes. Check the settings.")
    return found


def diagnoses_of(roles: Roles) -> list[str]:
    return [header for role, header in roles.items() if role.startswith("diagnosis")]


def is_county(header: str) -> bool:
    if re.search(r"county|cnty", fold(header)):
        return True
    return "fips" in fold(header) and not re.search(r"state|zip", fold(header))


def is_bare_code(header: str) -> bool:
    return bool(BARE_CODE.fullmatch(header_key(header)))


def account(roles: Roles, headers: Sequence[str]) -> str:
    """Which columns were counted, and which of those that look like codes were not."""
    counted = diagnoses_of(roles)
    place = " within ".join(f"'{roles[role]}'" for role in ("location", "state") if role in roles)
    if "count" in roles:
        unit = f"adding up '{roles['count']}'"
    else:
        unit = f"once for each '{roles['claim']}'" if "claim" in roles else "once for each row"
    left = [
        header
        for header in headers
        if header not in roles.values()
        and (_words(header) & (DIAGNOSIS | PROCEDURE) or is_bare_code(header))
    ]
    left.sort(key=lambda header: bool(_words(header) & NO_DIAGNOSIS))  # the doubtful ones first
    return (
        f"Counted the diagnoses in {examples(counted, len(counted))} by {place} and "
        f"'{roles['date']}', {unit}." + f" Not counted: {examples(left, 10)}." * bool(left)
    )


def _words(header: str) -> set[str]:
    """Of `ICD9_DGNS_CD_1`, `PrincipalDx` or `diagcode2`, without the numbers."""
    spaced = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])code|(?<=icd)cm", r" \g<0>", spaced)))


def _is_version(header: str) -> bool:
    words = _words(header)
    return bool(words & VERSION and words & DIAGNOSIS and not words & PROCEDURE)


def _usual_diagnoses(table: Table) -> list[str]:
    plain = [
        h for h in table.columns if (w := _words(h)) & DIAGNOSIS and w <= DIAGNOSIS | QUALIFIERS
    ]
    return plain or list(filter(is_bare_code, table.columns))


def _named(table: Table, patterns: Sequence[str]) -> list[str]:
    """A name is taken as it is. A pattern passes over what is plainly no diagnosis."""
    headers = []
    for pattern in patterns:
        matches = [h for h in table.columns if fnmatch.fnmatchcase(fold(h), fold(pattern))]
        if table.find(pattern) or not matches:
            headers.append(table.column(pattern))
        else:
            headers += [h for h in matches if not _words(h) & NO_DIAGNOSIS]
    return headers
