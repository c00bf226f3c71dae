"""Results and checkpoints on disk, written so that no kill can corrupt them."""
