"""Progress: a bar in a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mtc.methods.contract import Callback, Step

LINE_SECONDS = 30.0  # often enough to show life, and seldom enough to keep a log short

Advance = Callable[[int, int, str], None]  # done, total or 0 if it is unknown, remark


@contextmanager
def progress(label: str, show: bool, unit: str = "steps") -> Iterator[Advance]:
    if not show:
        yield lambda *_: None
    elif (
        sys.stderr.isatty()
        or "ipykernel" in sys.modules
        and type(sys.stderr).__module__.startswith("ipykernel")
    ):
        from tqdm import tqdm  # slow to import

        with tqdm(
            desc=label,
            unit=f" {unit}",
            unit_scale=unit in ("rows", "bytes"),
            leave=False,
            mininterval=0.3,
            dynamic_ncols=True,
            miniters=0,
        ) as bar:

            def draw(done: int, total: int, remark: str) -> None:
                bar.total = total or None
                bar.set_postfix_str(remark, refresh=False)
                bar.update(done - bar.n)

            yield draw
    else:
        start = last = time.monotonic()

        def log(done: int, total: int, remark: str) -> None:
            nonlocal last
            if (now := time.monotonic()) - last >= LINE_SECONDS:
                share = f"{done:,} of {total:,}" if total else f"{done:,}"
                line = f"{label}: {share} {unit} after {now - start:.0f} s"
                print(line + f", {remark}" * bool(remark), file=sys.stderr, flush=True)
                last = now

        yield log


@contextmanager
def progress_bar(label: str, show: bool) -> Iterator[Callback]:
    """Progress that follows a method's steps."""
    with progress(label, show) as advance:

        def follow(step: Step) -> None:
            remark = step.stage if step.loss is None else f"loss {step.loss:.4g}"
            advance(step.iteration, step.total, remark)

        yield follow
