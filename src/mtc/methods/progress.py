"""Progress: a bar in a terminal, and a line now and then in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mtc.methods.contract import Callback, Step
from mtc.runtime.stages import listening

LINE_SECONDS = 30.0  # often enough to show life, and seldom enough to keep a log short
BEAT_SECONDS = 1.0  # between looks at the clock, however long a step takes
PERCENT = "%"
BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"

Advance = Callable[..., None]  # done, total or 0 if it is unknown, remark; and any other unit


class _Meter:
    """The time left is at the pace up to the last step."""

    def __init__(self, unit: str) -> None:
        self.start = self.stepped = time.monotonic()
        self.done, self.total, self.remark, self.unit = 0, 0, "", unit

    def words(self, now: float) -> tuple[str, str]:
        """How much is done; and the remark, with the time left."""
        amount = f"{self.done:,}{f' of {self.total:,}' * bool(self.total)} {self.unit}"
        left = self.start + (self.stepped - self.start) * self.total / (self.done or 1) - now
        rest = f"{left:.0f} s" if left < 100 else f"{left / 60:.0f} min"
        remarks = self.remark, f"about {rest} left" if self.done and left >= 1 else ""
        return f"{self.done}%" if self.unit == PERCENT else amount, ", ".join(filter(None, remarks))


@contextmanager
def _display(label: str, meter: _Meter) -> Iterator[Callable[[float], None]]:
    notebook = "ipykernel" in sys.modules and type(sys.stderr).__module__.startswith("ipykernel")
    last = meter.start

    def log(now: float) -> None:
        nonlocal last
        if now - last >= LINE_SECONDS:
            (amount, remark), last = meter.words(now), now
            line = f"{label}: {amount} after {now - meter.start:.0f} s"
            print(line + f", {remark}" * bool(remark), file=sys.stderr, flush=True)

    if not (sys.stderr.isatty() or notebook):
        yield log
        return
    from tqdm import tqdm  # slow to import

    settings = {"leave": False, "mininterval": 0.3, "dynamic_ncols": True, "miniters": 0}
    with tqdm(desc=label, bar_format=BAR, **settings) as bar:  # type: ignore[call-overload]

        def draw(now: float) -> None:
            amount, remark = meter.words(now)
            shown = amount * (meter.unit != PERCENT), remark
            bar.total = meter.total or None
            bar.set_postfix_str(", ".join(filter(None, shown)), refresh=False)
            bar.update(meter.done - bar.n)

        yield draw


@contextmanager
def progress(label: str, show: bool, unit: str = "steps") -> Iterator[Advance]:
    """It also follows the stages that the work on this thread announces."""
    if not show:
        yield lambda *_: None
        return
    meter, lock, ended = _Meter(unit), threading.Lock(), threading.Event()
    with _display(label, meter) as display:

        def advance(done: int, total: int, remark: str, unit: str = unit) -> None:
            with lock:
                meter.done, meter.total, meter.remark, meter.unit = done, total, remark, unit
                meter.stepped = time.monotonic()
                display(meter.stepped)

        def beat() -> None:
            while not ended.wait(BEAT_SECONDS):
                with lock:
                    display(time.monotonic())

        (heart := threading.Thread(target=beat, name="mtc-progress", daemon=True)).start()
        try:
            with listening(lambda done, name: advance(int(100 * done), 100, name, PERCENT)):
                yield advance
        finally:
            ended.set()
            heart.join()


@contextmanager
def progress_bar(label: str, show: bool) -> Iterator[Callback]:
    """Progress that follows a method's steps."""
    with progress(label, show) as advance:

        def follow(step: Step) -> None:
            remark = step.stage if step.loss is None else f"loss {step.loss:.4g}"
            advance(step.iteration, step.total, remark)

        yield follow
