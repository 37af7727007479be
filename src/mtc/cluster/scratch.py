"""A temporary folder that the client and every worker see."""

import os
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any

from mtc.cluster.waiting import explained
from mtc.runtime.errors import InputError

SETTING = "MTC_SHARED_DIR"


def blind_workers(client: Any, path: str | Path) -> list[str]:
    """The addresses of those that do not see `path`. One that is restarting is not asked."""
    with explained(client):
        answers = client.run(os.path.exists, str(path), on_error="ignore")
    return [address for address, sees in answers.items() if not sees]


def require_shared(client: Any, folder: Path, remedy: str) -> None:
    if blind := blind_workers(client, folder):
        raise InputError(f"The worker at {blind[0]} does not see '{folder.parent}'. {remedy}")


class Scratch:
    """It is removed when nothing refers to it any more, or Python ends."""

    def __init__(self, parent: Path) -> None:
        try:
            self.path = Path(tempfile.mkdtemp(prefix=".mtc-shards-", dir=parent)).resolve()
        except OSError as error:
            raise InputError(
                f"Cannot keep shards in '{parent}': {error.strerror}. Name another folder in "
                f"{SETTING}."
            ) from None
        self.remove = weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    @classmethod
    def shared_with(cls, client: Any) -> "Scratch":
        """In the folder that is set, else in the temporary one, else in the current one."""
        setting = os.environ.get(SETTING)
        parents = (
            [Path(setting).expanduser()] if setting else [Path(tempfile.gettempdir()), Path.cwd()]
        )
        for parent in parents:
            scratch = cls(parent)
            if not (blind := blind_workers(client, scratch.path)):
                return scratch
            scratch.remove()
        raise InputError(
            f"The worker at {blind[0]} does not see {' or '.join(map(str, parents))}. Set "
            f"{SETTING} to a folder that this machine and every worker have at the same path."
        )
