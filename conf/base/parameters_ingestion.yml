source:
  kind: gcss  # gcss, claims, table or synthetic
  path: null  # a file, a glob, a URL or a list of them; null simulates the data
  read: {}    # settles an ambiguous file, as in {day_first: true}

  # Each kind reads the section of its name.
  gcss:
    level: county  # country, state or county
    blanks: zero   # zero, as in the paper, or unknown
    start: null
    end: null
  claims: {}
  table: {}

  # The simulator also takes sizes. For gcss: n_regions, n_states, n_symptoms and n_days. For
  # claims: n_zips, n_counties, n_codes, n_classes and n_days.
  simulated:
    seed: 0
