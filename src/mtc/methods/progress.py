"""A progress bar that follows a method's steps."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from mtc.methods.contract import Callback, Step, ignore


@contextmanager
def progress_bar(label: str, show: bool) -> Iterator[Callback]:
    if not show:
        yield ignore
        return
    with tqdm(desc=label, unit="step", leave=False, mininterval=0.3, dynamic_ncols=True) as bar:

        def advance(step: Step) -> None:
            bar.total = step.total
            note = step.stage if step.loss is None else f"loss {step.loss:.4g}"
            bar.set_postfix_str(note, refresh=False)
            bar.update(step.iteration - bar.n)
            if step.loss is None:  # stages are few and long: show each as it starts
                bar.refresh()

        yield advance
