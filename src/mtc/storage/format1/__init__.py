"""Format 1 stored a reconciled table as a recipe. This package evaluates one as release 0.1.0 did.

It is frozen: a change of any number here changes cells that users have stored. So it shares no
arithmetic with `methods`, keeps the names that the files use, and only the loader imports it.
"""

from mtc.storage.format1.recipe import Blend, Calibration, Effect, Predictors, Raked, Reconciled

TYPES = (Reconciled, Raked, Blend, Predictors, Effect, Calibration)
