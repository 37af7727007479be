"""`python -m mtc`, the same as the `mtc` command."""

from mtc.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
