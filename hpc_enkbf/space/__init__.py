"""Where the states lie: positions, interpolation, tapers and subdomains."""
