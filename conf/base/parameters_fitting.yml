# A method ignores the options that do not concern it.
options:
  rank: null  # null: `auto` chooses, the others take 10
  max_iter: 200
  tol: 1.0e-5  # 0 never stops early
  random_state: 0
  init: multiresolution  # multiresolution, random, mrtl, tendib or hosvd
  coarse_iter: 10
  jacobi_iter: 5
  jacobi_rounds: 10
  recover_maps: true  # lets `auto` estimate unknown maps, which may undo anonymity
  reconcile: false    # makes a factor method meet the known totals
