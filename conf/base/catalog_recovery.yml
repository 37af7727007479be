# The recovery pipeline. Its trial, scores, figures and report are patterns of catalog.yml.

recovery_problem:
  type: mtc.datasets.ArchiveDataset
  filepath: data/05_model_input/recovery_problem.mtc
  versioned: true
  metadata: {kedro-viz: {layer: model_input}}

recovery_description:
  type: mtc.datasets.JSONDataset
  filepath: data/05_model_input/recovery_description.json
  versioned: true
  metadata: {kedro-viz: {layer: model_input}}

recovery_shards:
  type: mtc.datasets.ShardsDataset
  filepath: data/05_model_input/recovery_shards
  versioned: true
  metadata: {kedro-viz: {layer: model_input}}

# End the path in .csv or .csv.gz for text.
completed:
  type: mtc.datasets.RowsDataset
  filepath: data/07_model_output/completed.parquet
  versioned: true
  metadata: {kedro-viz: {layer: model_output}}
