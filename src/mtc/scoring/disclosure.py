"""The rules by which statistical offices protect a table.

They act on a flat array of figures, so a cell and a total are treated alike.
"""

from collections import deque

import numpy as np
from scipy import sparse

Array = np.ndarray

# Simulated contributors, set so that the p% rule at 15 hides roughly a fifth of a table's cells.
USUAL_CONTRIBUTORS = 6  # beyond the first, in a series of median size
MOST_CONTRIBUTORS = 50  # so many are hardly ever dominated
SIZE_SPREAD = 1.2  # between the logarithms of contributors' sizes
SIZE_DRIFT = 0.5  # of one contributor's logarithm, from the first step of time to the last


def dominated(contributions: sparse.csr_array, percent: float) -> Array:
    """The p% rule, on figures x contributors.

    With x1 and x2 the largest contributions, a figure is unsafe if total - x1 - x2 < p% of x1:
    the second contributor could then tell the first one's value to within p%.
    """
    sizes, count = np.abs(contributions.data), np.diff(contributions.indptr)
    figure = np.repeat(np.arange(len(count)), count)
    sizes = sizes[np.lexsort((-sizes, figure))]
    rank = np.arange(len(sizes)) - contributions.indptr[figure]
    largest, rest = (np.bincount(figure, sizes * own, len(count)) for own in (rank == 0, rank > 1))
    return 100 * rest < percent * largest


def simulated_contributions(series: Array, rng: np.random.Generator) -> sparse.csr_array:
    """Cells x contributors, for a table of series x steps that has no records behind it.

    A series has contributors of its own, more of them with the root of its size. Their sizes are
    lognormal and drift, so a dominated cell tends to stay so.
    """
    count, steps = series.shape
    size = np.abs(series).mean(1)
    relative = size / np.median(size[size > 0]) if size.any() else size
    members = (1 + rng.poisson(USUAL_CONTRIBUTORS * np.sqrt(relative))).clip(max=MOST_CONTRIBUTORS)
    owner = np.repeat(np.arange(count), members)
    drift = rng.normal(0, SIZE_DRIFT / np.sqrt(steps), (len(owner), steps)).cumsum(1)
    weights = np.exp(rng.normal(0, SIZE_SPREAD, (len(owner), 1)) + drift)
    shares = weights / np.add.reduceat(weights, members.cumsum() - members)[owner]
    cells = (owner[:, None] * steps + np.arange(steps)).ravel()
    entries = (shares * series[owner]).ravel(), (cells, np.arange(len(owner)).repeat(steps))
    return sparse.csr_array(entries, (series.size, len(owner)))


def with_complements(values: Array, hidden: Array, sums: sparse.csr_array) -> Array:
    """`hidden`, and more, until no sum has just one hidden figure.

    A row of `sums` lists a total and its parts. It loses its smallest published figure that is not
    zero, and of equal ones the first. Several sums together may still determine a figure.
    """
    hidden, sums_of = hidden.copy(), sums.tocsc()
    exposed = deque(np.flatnonzero((sums != 0) @ hidden.astype(np.int64) == 1))
    while exposed:
        row = exposed.popleft()
        figures = sums.indices[sums.indptr[row] : sums.indptr[row + 1]]
        candidates = np.sort(figures[~hidden[figures] & (values[figures] != 0)])
        if np.count_nonzero(hidden[figures]) == 1 and len(candidates):
            chosen = candidates[np.abs(values[candidates]).argmin()]
            hidden[chosen] = True
            exposed.extend(sums_of.indices[sums_of.indptr[chosen] : sums_of.indptr[chosen + 1]])
    return hidden


def rounded(values: Array, base: float, rng: np.random.Generator) -> Array:
    """To the nearest multiple of `base`, and halves upwards."""
    return base * np.floor(values / base + 0.5)


def randomly_rounded(values: Array, base: float, rng: np.random.Generator) -> Array:
    """To one of the two nearest multiples of `base`, with the chances that leave no bias."""
    return base * np.floor(values / base + rng.random(values.shape))


def noisy(values: Array, base: float, rng: np.random.Generator) -> Array:
    """Moved by a whole number of at most `base`, each as likely, as by the cell key method.

    No figure moves by more than its own size, so zeros and signs are kept without bias.
    """
    reach = np.floor(np.fmin(np.abs(values), base)).astype(np.int64)
    return values + rng.integers(-reach, reach, endpoint=True)


PERTURBATIONS = {"rounding": rounded, "random-rounding": randomly_rounded, "noise": noisy}


def declared_step(perturbation: str, base: float) -> float:
    """The `rounded` that covers a perturbation: twice the most that it moves a figure."""
    return base if perturbation == "rounding" else 2 * base
