# Kedro tells of every load and save, and repeats each error. Set `kedro` to INFO to see all that.
version: 1
disable_existing_loggers: false

handlers:
  console:
    class: logging.StreamHandler

root:
  handlers: [console]

loggers:
  mtc: {level: INFO}
  kedro: {level: WARNING}
  kedro.pipeline.node: {level: CRITICAL}
  kedro.runner: {level: ERROR}
  kedro_viz: {level: ERROR}
