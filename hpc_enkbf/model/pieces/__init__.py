"""A model's states, cut into pieces that a team of ranks shares out."""

from hpc_enkbf.model.pieces.whole import Piece, Share

__all__ = ["Piece", "Share"]
