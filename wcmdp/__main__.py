"""`python -m wcmdp` is the `wcmdp` command."""

from wcmdp.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
