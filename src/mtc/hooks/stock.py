"""Letting a dataset of kedro-datasets take the completed table."""

from typing import Any

import pandas as pd
from kedro.framework.hooks import hook_impl
from kedro.io import DataCatalog

from mtc.datasets import RowsDataset
from mtc.runtime.places import private_folder

COMPLETED = "completed"


class StockDatasetHooks:
    @hook_impl
    def after_node_run(self, catalog: DataCatalog, outputs: dict[str, Any]) -> None:
        """The node gives a writer, so that ours can stream the rows. Others take a DataFrame."""
        if COMPLETED in outputs and not isinstance(catalog.get(COMPLETED), RowsDataset):
            with private_folder() as folder:
                outputs[COMPLETED](path := folder / "completed.parquet")
                outputs[COMPLETED] = pd.read_parquet(path)
