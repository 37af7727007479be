"""From raw files to a labelled tensor."""
