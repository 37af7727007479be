"""Catalog entries: versioned, written atomically, in open formats that carry a format version."""

from mtc.datasets.documents import FigureDataset, JSONDataset, PageDataset, RecordsDataset
from mtc.datasets.objects import ArchiveDataset, FolderDataset, ShardsDataset
from mtc.datasets.tables import RowsDataset, TableDataset

__all__ = [
    "ArchiveDataset",
    "FigureDataset",
    "FolderDataset",
    "JSONDataset",
    "PageDataset",
    "RecordsDataset",
    "RowsDataset",
    "ShardsDataset",
    "TableDataset",
]
