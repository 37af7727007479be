# The arguments of `mtc.complete`, with paths for tables. With no table named, simulated example
# tables are completed.
recovery:
  observed: null  # data/01_raw/observed.csv
  coarse: []      # [data/01_raw/by_state.csv, data/01_raw/by_week.csv]
  groups: {}      # {state: county, week: date}
  maps: []        # [data/01_raw/county_state.csv]
  value: null     # the value column, if it cannot be told
  ordered: []     # columns with an order, other than dates
  means: []       # coarse tables that hold means, not sums
  absent: zero    # a row absent from a coarse table: zero or unknown
  read: {}
  method: auto
