"""Raking a census in the QCEW's layout with plain SciPy, on one core and without intervals.

The unknowns are the withheld six-digit rows of counties, and every published row above one is an
equation, A x = b. With s for establishments times their industry's usual size, x = s exp(A'λ).
Newton's method finds the λ that minimises Σ x - b'λ, with conjugate gradients for its steps.
"""

import sys

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

Array = np.ndarray
JOINED = {
    str(code): f"{a}-{b}" for a, b in ((31, 33), (44, 45), (48, 49)) for code in range(a, b + 1)
}
FINEST = 78  # the `agglvl_code` of a county's six-digit industry
MET = 1e-4  # of what a total leaves
STEPS, ITERATIONS, STEP_ACCURACY = 60, 150, 0.1


def wider_industry(code: str) -> str | None:
    if len(code) == 2 or "-" in code:
        return None if code == "10" else "10"
    return JOINED.get(code[:-1], code[:-1])


def wider_area(code: str) -> str | None:
    if code.endswith("000"):
        return None if code == "US000" else "US000"
    return code[:2] + "000"


def summing(rows: pd.DataFrame, finest: Array) -> sparse.csr_array:
    """Rows x the `finest` rows: which of those each one counts."""
    codes, parents = [], []
    for name, wider in (("area_fips", wider_area), ("industry_code", wider_industry)):
        own, labels = pd.factorize(rows[name])
        codes.append(own)
        parents.append(np.append(labels.get_indexer(list(map(wider, labels))), -1))
    quarter, kinds = rows["qtr"].to_numpy(), len(parents[1])
    index, found = pd.Index((codes[0] * kinds + codes[1]) * 5 + quarter), []
    area = codes[0][finest]
    while area[0] >= 0:
        industry = codes[1][finest]
        while industry[0] >= 0:
            found.append(index.get_indexer((area * kinds + industry) * 5 + quarter[finest]))
            industry = parents[1][industry]
        area = parents[0][area]
    above = np.column_stack(found).ravel()
    starts = np.arange(0, len(above) + 1, len(found))
    return sparse.csc_array((np.ones(len(above)), above, starts), (len(rows), len(finest))).tocsr()


def rake(seed: Array, matrix: sparse.csr_array, wanted: Array) -> Array:
    values, transposed = seed, matrix.T.tocsr()
    for _ in range(STEPS):
        sums = matrix @ values + 1e-12
        if (np.abs(wanted - sums) < MET * np.maximum(wanted, 1)).all():
            break
        unit = sums**-0.5  # scales the Hessian to a diagonal of ones

        def times(vector: Array, unit: Array = unit, values: Array = values) -> Array:
            return unit * (matrix @ (values * (transposed @ (unit * vector)))) + 1e-8 * vector

        hessian = LinearOperator((len(unit),) * 2, times, dtype=float)
        step = unit * cg(hessian, unit * (wanted - sums), rtol=STEP_ACCURACY, maxiter=ITERATIONS)[0]
        push, gain = transposed @ step, wanted @ step
        with np.errstate(over="ignore"):
            for length in 0.5 ** np.arange(40):
                if values @ np.expm1(length * push) <= length * gain:
                    values = values * np.exp(length * push)
                    break
    return values


def fill(rows: pd.DataFrame) -> Array:
    """An estimate for every row."""
    hidden, jobs = (
        (rows["disclosure_code"] == "N").to_numpy(),
        rows["month1_emplvl"].to_numpy(float),
    )
    finest = np.flatnonzero(rows["agglvl_code"] == FINEST)
    sums, unknown = summing(rows, finest), finest[hidden[finest]]
    given, sums = sums @ jobs[finest], sums[:, hidden[finest]]
    equations = ~hidden & (np.diff(sums.indptr) > 0)
    counts, industry = rows["qtrly_estabs_count"].to_numpy(), pd.factorize(rows["industry_code"])[0]
    usual = np.bincount(industry, jobs) / np.maximum(np.bincount(industry, counts * ~hidden), 1)
    usual[usual == 0] = jobs.sum() / counts[~hidden].sum()
    seed = counts[unknown] * usual[industry[unknown]]
    found = rake(seed, sums[equations], (jobs - given)[equations])
    return np.where(hidden, given + sums @ found, jobs)


if __name__ == "__main__":
    table = pd.read_csv(sys.argv[1], dtype={"area_fips": str, "industry_code": str})
    table.assign(estimate=fill(table).round(2)).to_csv(sys.argv[2], index=False)
