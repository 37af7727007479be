mask:
  kind: uniform   # uniform, series, places, trailing, suppressed, dominance or periodic
  fraction: 0.05  # the share that stays observed
  seed: 0
  withheld: null  # with `suppressed`, the range of values to hide, as in [1, 9]
  percent: 15     # with `dominance`, the p of the p% rule, among simulated contributors
  every: 4        # with `periodic`, one step of time in so many stays observed
  complements: false  # with `suppressed` or `dominance`, leave no total one hidden cell alone
  perturbation: null  # rounding, random-rounding or noise, of every published cell and total
  base: 5             # the step of the rounding, or the most noise
  declare_range: true     # tell the methods the range of a `suppressed` mask
  declare_rounding: true  # tell the methods how far the perturbation can move a figure

# The groupings whose maps the methods are told: all, none or a list of names.
known_maps: all
