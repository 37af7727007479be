"""`python -m mtc.dashboard [PORT]` serves the MLflow store of this folder on loopback."""

from mtc.tracking.server import main

if __name__ == "__main__":
    main()
