"""`python -m hpc_enkbf` is the `enkbf` command."""

from hpc_enkbf.cli import main

if __name__ == "__main__":
    main()
