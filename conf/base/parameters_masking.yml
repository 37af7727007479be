mask:
  kind: uniform   # uniform, series, places, trailing or suppressed
  fraction: 0.05  # the share that stays observed
  seed: 0
  withheld: null  # with `suppressed`, the range of values to hide, as in [1, 9]

# The groupings whose maps the methods are told: all, none or a list of names.
known_maps: all
