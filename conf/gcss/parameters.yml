# Real GCSS data with the paper's settings. Name your own copy with --params source.path=FILE.
source:
  kind: gcss
  path: https://storage.googleapis.com/covid19-open-data/v3/google-search-trends.csv

views: auto  # state and week, for daily counties
known_maps: none
horizon: 7  # the paper holds nothing back on GCSS: 0 gives its tensor

options:
  rank: 20
  max_iter: 200
  tol: 0
  coarse_iter: 10
  jacobi_iter: 5
  jacobi_rounds: 10

experiments:
  horizon: 7
