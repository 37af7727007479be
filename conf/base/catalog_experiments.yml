# The experiments pipeline. Its figures and report are patterns of catalog.yml.

study_plan:
  type: mtc.datasets.JSONDataset
  filepath: data/05_model_input/study_plan.json
  versioned: true
  metadata: {kedro-viz: {layer: model_input}}

# One folder, before and after a run. A fit is named by its data, settings and code, not by a
# version, so that a later run finds it.
earlier_fits:
  type: mtc.datasets.RecordsDataset
  path: data/06_models/study_fits
  metadata: {kedro-viz: {layer: model_input}}

study_fits:
  type: mtc.datasets.RecordsDataset
  path: data/06_models/study_fits
  metadata: {kedro-viz: {layer: models}}

"{name}_table":
  type: mtc.datasets.TableDataset
  filepath: data/08_reporting/tables/{name}.csv
  versioned: true
  metadata: {kedro-viz: {layer: reporting}}
