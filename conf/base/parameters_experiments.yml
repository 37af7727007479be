experiments:
  # all, or some of: completion, fraction, convergence, initialisation, maps, prediction, synthetic
  studies: all
  seeds: [0, 1, 2]  # each seeds one mask and one start
  fractions: [0.01, 0.025, 0.05, 0.1, 0.2]  # of the fraction study
  sparse_fractions: [0.05, 0.02, 0.01]      # of the ablations and the initialisations
  horizon: 14  # of the prediction study; the other studies hold back the top-level `horizon`
