"""Running in, laying out and pruning a project folder: the Kedro side of the command line."""

import os
import re
from pathlib import Path

from mtc import __version__
from mtc.runtime.atomic import atomic_path
from mtc.runtime.errors import InputError

PACKAGE = Path(__file__).parents[1]
LAYERS = (
    *("01_raw", "02_intermediate", "03_primary", "05_model_input"),
    *("06_models", "07_model_output", "08_reporting"),
)
KEDRO_SECTION = """\
[tool.kedro]
package_name = "mtc"
project_name = "mtc"
kedro_init_version = "1.7.0"
source_dir = "."
"""
# For `kedro package`. The code is mtc's, so the wheel asks for it and takes no file from here.
BUILD_SECTION = f"""
[project]
name = "mtc-project"
version = "0.1.0"
dependencies = ["mtc=={__version__}"]

[build-system]
requires = ["hatchling>=1.27"]
build-backend = "hatchling.build"

[tool.hatch.build.targets.wheel]
bypass-selection = true
"""
IGNORED = "/conf/local/\n/data/\n/dist/\n/mlartifacts/\n/mlflow.db*\n/.viz/\n"


def run(args: list[str]) -> int:
    """`kedro run` with these flags, in a project or in any folder."""
    if not Path("conf/logging.yml").exists():
        os.environ.setdefault("KEDRO_LOGGING_CONFIG", str(packaged_configuration() / "logging.yml"))
    from mtc.project import launch  # Kedro sets up logging as it is imported

    return launch.run(args, packaged_configuration())


def init(folder: str | os.PathLike[str]) -> None:
    """Lay out a Kedro project to edit. Files that exist keep what they say."""
    folder, packaged = Path(folder), packaged_configuration()
    files = {
        Path("conf") / file.relative_to(packaged): file.read_text("utf-8")
        for file in packaged.rglob("*.yml")
        if file.relative_to(packaged).parts[0] != "local"
    }
    files |= {Path("data") / layer / ".gitkeep": "" for layer in LAYERS}
    files[Path("conf/local/.gitkeep")] = ""
    files[Path(".telemetry")] = "consent: false\n"
    files[Path(".gitignore")] = IGNORED
    files[Path("pyproject.toml")] = KEDRO_SECTION + BUILD_SECTION
    manifest = folder / "pyproject.toml"
    if manifest.is_file():
        _complete_manifest(manifest)
    for name, text in files.items():
        if not (folder / name).exists():
            with atomic_path(folder / name) as temporary:
                temporary.write_text(text, "utf-8")


def _complete_manifest(manifest: Path) -> None:
    """Earlier releases wrote one that could not be packaged."""
    text = manifest.read_text("utf-8", "replace")
    if 'package_name = "mtc"' not in text:
        raise InputError(f"'{manifest}' belongs to another project. Use an empty folder.")
    if not re.search(r"^\s*\[(project|build-system|tool\.hatch)\b", text, re.M):
        with atomic_path(manifest) as temporary:
            temporary.write_bytes(manifest.read_bytes() + BUILD_SECTION.encode())


def prune(folder: str | os.PathLike[str], keep: int, dry_run: bool) -> list[Path]:
    """Remove all but each entry's newest `keep` versions and those they were made from."""
    from mtc.datasets import versions

    if keep < 1:
        raise InputError(f"'keep' must be at least 1, not {keep}.")
    data = Path(folder) / "data"
    if not data.is_dir():
        raise InputError(f"There is no data folder in '{folder}'. Name the project's folder.")
    old = versions.prunable(data, keep)
    if not dry_run:
        for version in old:
            versions.remove(version)
    return old


def packaged_configuration() -> Path:
    """The wheel's copy of conf/, or in a checkout conf/ itself."""
    return PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parents[1] / "conf"
