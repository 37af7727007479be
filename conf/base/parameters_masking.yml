mask:
  kind: uniform   # uniform, series, trailing or suppressed
  fraction: 0.05  # the share that stays observed
  seed: 0

# The groupings whose maps the methods are told: all, none or a list of names.
known_maps: all
