# Monthly hospitalisations in Brazil (Weinberger lab), and an example of any table as a source.
# Name the file with --params source.path=FILE.
source:
  kind: table
  read: {wide: cause}  # a column for each cause
  table:
    modes: [age_group, cause, date]
    drop: [ach_noj]  # all causes together
    where: {age_group: "^[^A]*$"}  # an A marks a published total
    crosswalks:
      region: {mode: age_group, pattern: '^\d+_\d+'}  # age_region_state, less the state

views: [region, year]
known_maps: none
horizon: 12

options:
  rank: 10

experiments:
  horizon: 12
