"""`auto`: several estimates, blended as held-out cells advise, reconciled and given intervals."""
