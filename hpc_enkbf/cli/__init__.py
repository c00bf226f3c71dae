"""The `enkbf` command."""

from hpc_enkbf.cli.app import enkbf, main
