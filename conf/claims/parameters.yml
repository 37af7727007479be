# Claims with the paper's settings. They are simulated unless --params source.path=FILE names yours.
source:
  kind: claims

views: auto  # county and ccs; without source.claims.zip_county, ccs and week
known_maps: none
horizon: 30

options:
  rank: 50
  max_iter: 200
  tol: 0
  coarse_iter: 20
  jacobi_iter: 5
  jacobi_rounds: 5

experiments:
  horizon: 30
