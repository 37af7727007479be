"""What the simulators share."""

from collections.abc import Iterable

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Mode, check_size
from mtc.runtime.limits import require_memory
from mtc.tables.reading.options import check_counts

N_WAVES = 6


def check_shape(**sizes: int) -> None:
    """Refuse numbers of places, of things and of days that cannot be simulated."""
    check_counts(1, **sizes)
    check_size([Mode(name, np.broadcast_to(0, size)) for name, size in sizes.items()])
    places, things, days = sizes.values()
    require_memory(24.0 * N_WAVES * (places + things) * days, "The simulation", "Make it smaller.")


def collect(parts: Iterable[Cells]) -> Cells:
    """Join consecutive pieces of a tensor along its first mode."""
    keys, values, length = [], [], 0
    for part in parts:
        keys.append(part.keys + length * (part.size // part.shape[0]))
        values.append(part.values.astype(np.float32))
        length += part.shape[0]
    return Cells((length, *part.shape[1:]), np.concatenate(keys), np.concatenate(values))


def generator(seed: int, *stream: int) -> np.random.Generator:
    check_counts(0, seed=seed)
    return np.random.default_rng([seed, *stream])


def uneven_groups(rng: np.random.Generator, n_members: int, n_groups: int) -> np.ndarray:
    """An ascending map whose groups differ in size, none of them empty."""
    n_groups = min(n_groups, n_members)
    shares = rng.dirichlet(np.full(n_groups, 3.0))
    return np.repeat(np.arange(n_groups), 1 + rng.multinomial(n_members - n_groups, shares))


def waves(rng: np.random.Generator, n_days: int, lags: np.ndarray) -> np.ndarray:
    """Bumps of height 1 that reach each place `lags` days late: places x waves x days."""
    peaks = rng.uniform(0, n_days, (N_WAVES, 1))
    widths = rng.uniform(0.04, 0.16, (N_WAVES, 1)) * max(n_days, 60)
    elapsed = np.arange(n_days) - peaks - lags[:, :, None]
    return np.exp(-0.5 * (elapsed / widths) ** 2).astype(np.float32)


def dates_from(first: str, n_days: int) -> np.ndarray:
    return (np.datetime64(first) + np.arange(n_days)).astype("M8[us]")
