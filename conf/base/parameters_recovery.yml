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
  withheld: null  # [1, 9], or by marker: {"*": [1, 7]}
  flag: null      # a column that marks the withheld values
  rounded: null   # the step to which published figures were rounded
  modes: null     # the columns of labels, if they cannot be told
  totals: null    # {county: State}, or false to look for none
  indicator: null # a column, a file or a list of them
  calendar: true  # false leaves the map of dates to periods unknown
  fill: false     # true does as `mtc.fill`: only the listed figures, and the table written back
  layout: null    # a file that `--write-layout` saved
  marks: null     # {"-": 0, c: [1, 5], z: not applicable}
  select: null    # {unit: NR}
  trust: []       # coarse tables that are met where the tables disagree
  to: null        # the step to bring totals down to: day, week, month, quarter or year
  conversion: null  # a period's figure is the sum, mean, first or last of its steps
  cumulative: false # values are running totals
  year_starts: null # the month in which fiscal years begin
  window: null    # each total covers so many steps, which end at its date
  standard_error: null  # a column that makes its figures uncertain
  margin_of_error: null # the same, for margins of 90%
  denominator: null     # a column or a file that no count exceeds, and that rates are of
  method: auto
  scheduler: null # local, or a Dask scheduler's address; overrides the general one
  whole: null     # true for whole numbers
  level: null     # of the intervals: 0.9 unless set, and 1 for proven bounds
  basis: false    # add a column that says what each cell rests on
