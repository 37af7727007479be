# The completion pipeline. Each run writes its own version of an entry: FILEPATH/VERSION/NAME.

raw_files:
  type: mtc.datasets.FolderDataset
  filepath: data/01_raw
  metadata: {kedro-viz: {layer: raw}}

source:
  type: mtc.datasets.ArchiveDataset
  filepath: data/02_intermediate/source.mtc
  versioned: true
  metadata: {kedro-viz: {layer: intermediate}}

truth:
  type: mtc.datasets.ArchiveDataset
  filepath: data/03_primary/truth.mtc
  versioned: true
  metadata: {kedro-viz: {layer: primary}}

future:
  type: mtc.datasets.ArchiveDataset
  filepath: data/03_primary/future.mtc
  versioned: true
  metadata: {kedro-viz: {layer: primary}}

maps:
  type: mtc.datasets.ArchiveDataset
  filepath: data/03_primary/maps.mtc
  versioned: true
  metadata: {kedro-viz: {layer: primary}}

data_facts:
  type: mtc.datasets.JSONDataset
  filepath: data/03_primary/data_facts.json
  versioned: true
  metadata: {kedro-viz: {layer: primary}}

coarse_views:
  type: mtc.datasets.ArchiveDataset
  filepath: data/03_primary/coarse_views.mtc
  versioned: true
  metadata: {kedro-viz: {layer: primary}}

problem:
  type: mtc.datasets.ArchiveDataset
  filepath: data/05_model_input/problem.mtc
  versioned: true
  metadata: {kedro-viz: {layer: model_input}}

description:
  type: mtc.datasets.JSONDataset
  filepath: data/05_model_input/description.json
  versioned: true
  metadata: {kedro-viz: {layer: model_input}}

shards:
  type: mtc.datasets.ShardsDataset
  filepath: data/05_model_input/shards
  versioned: true
  metadata: {kedro-viz: {layer: model_input}}

"{method}_trial":
  type: mtc.datasets.ArchiveDataset
  filepath: data/06_models/{method}_trial.mtc
  versioned: true
  metadata: {kedro-viz: {layer: models}}

"{method}_forecasts":
  type: mtc.datasets.ArchiveDataset
  filepath: data/07_model_output/{method}_forecasts.mtc
  versioned: true
  metadata: {kedro-viz: {layer: model_output}}

"{method}_scores":
  type: mtc.datasets.JSONDataset
  filepath: data/07_model_output/{method}_scores.json
  versioned: true
  metadata: {kedro-viz: {layer: model_output}}

results:
  type: mtc.datasets.TableDataset
  filepath: data/08_reporting/results.csv
  versioned: true
  metadata: {kedro-viz: {layer: reporting}}

prediction_results:
  type: mtc.datasets.TableDataset
  filepath: data/08_reporting/prediction_results.csv
  versioned: true
  metadata: {kedro-viz: {layer: reporting}}

"{name}_figure":
  type: mtc.datasets.FigureDataset
  filepath: data/08_reporting/figures/{name}.png
  versioned: true
  metadata: {kedro-viz: {layer: reporting}}

"{name}_report":
  type: mtc.datasets.PageDataset
  filepath: data/08_reporting/{name}.html
  versioned: true
  metadata: {kedro-viz: {layer: reporting}}
