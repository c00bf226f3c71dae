"""How ensembles combine into an estimate, and how they are shared out over ranks."""
