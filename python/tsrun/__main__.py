"""`python -m tsrun` is the `tsrun` command."""

from ._launch import tsrun

if __name__ == "__main__":
    tsrun()
