"""The Kedro pipelines: one folder a stage, with thin nodes over the library."""
