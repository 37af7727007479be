"""Kedro's `run` command, ending in a message where the mistake is the user's."""

import copy
import re
import signal
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import kedro
import yaml
from kedro.config import MissingConfigException
from kedro.framework.cli.project import run as kedro_run
from kedro.framework.project import configure_project
from kedro.io import DatasetError
from kedro.utils import find_kedro_project
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mtc.runtime.errors import InputError


def run(args: list[str], packaged: Path) -> int:
    """On the folder's conf/, or else on the `packaged` one. Returns the exit status."""
    configure_project("mtc")
    folder = find_kedro_project(Path.cwd()) or Path.cwd()
    if not (folder / "conf" / "base").is_dir():
        args = ["--conf-source", str(packaged), *args]  # a later one wins
    try:
        with _plain_warnings(), _terminate_as_interrupt():
            _run_command().main(args, "mtc run", standalone_mode=False)
    except click.Abort:
        click.echo("Interrupted. What had finished is stored.", err=True)
        return 130
    except click.ClickException as error:
        click.echo(f"Error: {error.format_message()}", err=True)
        return error.exit_code
    except Exception as error:
        if (mistake := _mistake(error)) is None:
            raise
        click.echo(f"Error: {mistake}", err=True)
        return 1
    return 0


def _run_command() -> click.Command:
    """Kedro's own command, with a --params that also takes lists."""
    command = copy.copy(kedro_run)
    command.params = [copy.copy(option) for option in kedro_run.params]
    next(option for option in command.params if option.name == "params").callback = _parse_params
    return command


def _parse_params(context: click.Context, option: click.Parameter, value: Any) -> Any:
    if isinstance(value, dict):  # from --config
        return value
    items = [item.strip() for item in re.split(r",(?=\s*[\w.-]+\s*=)", value) if item.strip()]
    parameters = OmegaConf.create()
    for item in items:
        name, equals, text = item.partition("=")
        unreadable = InputError(f"Cannot read '{item}' in --params. Write name=value,other=[a,b].")
        if not (equals and re.fullmatch(r"[\w.-]+", name.strip())):
            raise unreadable
        try:
            parameters.merge_with_dotlist([f"{name.strip()}={text.strip()}"])
        except yaml.YAMLError:
            raise unreadable from None
    return OmegaConf.to_container(parameters)


def _mistake(error: BaseException) -> str | None:
    """The message for an error that the user can mend; None for a defect of ours."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, InputError):
            return str(cause)
        cause = cause.__cause__
    # What Kedro itself raises is about a flag or the configuration.
    origin = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
    from_kedro = origin.is_relative_to(Path(kedro.__file__).parent)
    expected = (DatasetError, MissingConfigException, OmegaConfBaseException, yaml.YAMLError)
    return str(error) if from_kedro or isinstance(error, expected) else None


@contextmanager
def _plain_warnings() -> Iterator[None]:
    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        # The flag stays as long as Kedro 1 does, and the dependency is capped there.
        warnings.filterwarnings("ignore", "Option '--pipeline' is deprecated")
        yield


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A job scheduler's SIGTERM closes the MLflow run just as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
