"""Running in, laying out and pruning a project folder: the Kedro side of the command line."""

import os
from pathlib import Path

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
IGNORED = "/conf/local/\n/data/\n/mlartifacts/\n/mlflow.db*\n/.viz/\n"


def run(args: list[str]) -> int:
    """`kedro run` with these flags, in a project or in any folder."""
    if not Path("conf/logging.yml").exists():
        os.environ.setdefault("KEDRO_LOGGING_CONFIG", str(packaged_configuration() / "logging.yml"))
    from mtc.project import launch  # Kedro sets up logging as it is imported

    return launch.run(args, packaged_configuration())


def init(folder: str | os.PathLike[str]) -> None:
    """Lay out a Kedro project to edit. Files that exist are left as they are."""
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
    files[Path("pyproject.toml")] = KEDRO_SECTION
    manifest = folder / "pyproject.toml"
    if manifest.is_file() and 'package_name = "mtc"' not in manifest.read_text("utf-8", "replace"):
        raise InputError(f"'{manifest}' belongs to another project. Use an empty folder.")
    for name, text in files.items():
        if not (folder / name).exists():
            with atomic_path(folder / name) as temporary:
                temporary.write_text(text, "utf-8")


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
