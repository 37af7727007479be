"""JSON records, figures and pages."""

import base64
import io
import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from kedro_datasets._typing import ImagePreview, JSONPreview
from kedro_datasets.partitions import PartitionedDataset
from PIL import Image, PngImagePlugin

from mtc.datasets.base import (
    FORMAT_VERSION,
    MARKER,
    StoredDataset,
    check_format,
)
from mtc.runtime.atomic import atomic_path

PREVIEW_ITEMS = 8


def _shortened(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _shortened(each) for key, each in list(value.items())[: 3 * PREVIEW_ITEMS]}
    if isinstance(value, list):
        more = [f"... {len(value) - PREVIEW_ITEMS} more"] * (len(value) > PREVIEW_ITEMS)
        return [_shortened(each) for each in value[:PREVIEW_ITEMS]] + more
    return value


class JSONDataset(StoredDataset):
    """A mapping of JSON values."""

    def read(self, path: Path) -> dict[str, Any]:
        content = dict(json.loads(path.read_bytes()))
        check_format(content.pop(MARKER), path)
        return content

    def write(self, data: Mapping[str, Any], path: Path) -> None:
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps({MARKER: FORMAT_VERSION, **data}, allow_nan=False))

    def preview(self) -> JSONPreview:
        return JSONPreview(json.dumps(_shortened(self.load())))


class FigureDataset(StoredDataset):
    """The bytes of a PNG."""

    def read(self, path: Path) -> bytes:
        content = path.read_bytes()
        with Image.open(io.BytesIO(content), formats=["PNG"]) as image:
            check_format(image.info[MARKER], path)
            image.verify()
        return content

    def write(self, data: bytes, path: Path) -> None:
        info = PngImagePlugin.PngInfo()
        info.add_text(MARKER, str(FORMAT_VERSION))
        with atomic_path(path) as temporary, Image.open(io.BytesIO(data)) as image:
            image.save(temporary, "PNG", pnginfo=info)

    def preview(self) -> ImagePreview:
        return ImagePreview(base64.b64encode(self.load()).decode())


class PageDataset(StoredDataset):
    """The text of an HTML page."""

    def read(self, path: Path) -> str:
        page = path.read_text("utf-8")
        marker = re.search(f'<meta name="{MARKER}" content="(\\d+)">', page)
        if marker is None or not page.rstrip().endswith("</html>"):
            raise ValueError("it is not a whole page")
        check_format(marker[1], path)
        return page.replace(marker[0], "", 1)

    def write(self, data: str, path: Path) -> None:
        marker = f'<meta name="{MARKER}" content="{FORMAT_VERSION}">'
        with atomic_path(path) as temporary:
            temporary.write_text(data.replace("<head>", f"<head>{marker}", 1), "utf-8")


class RecordsDataset(PartitionedDataset):
    """A folder of JSON records by key. It may be empty, and saving replaces nothing."""

    def __init__(
        self,
        path: str,
        metadata: dict[str, Any] | None = None,
        credentials: dict[str, Any] | None = None,
        fs_args: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(
            path=path,
            dataset=JSONDataset,
            filename_suffix=".json",
            credentials=credentials,
            fs_args=fs_args,
            metadata=metadata,
        )

    def load(self) -> dict[str, Callable[[], Any]]:
        self._invalidate_caches()
        return super().load() if self._list_partitions() else {}

    def save(self, data: dict[str, Any]) -> None:
        self._invalidate_caches()
        new = [key for key in data if not self._filesystem.exists(self._partition_to_path(key))]
        super().save({key: data[key] for key in new})

    def preview(self) -> JSONPreview:
        return JSONPreview(json.dumps({"records": len(self.load())}))

    def _exists(self) -> bool:
        return False  # never complete: only a run can tell which records it lacks
