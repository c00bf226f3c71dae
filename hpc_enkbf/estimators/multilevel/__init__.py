"""The estimate as a sum of independent terms."""
