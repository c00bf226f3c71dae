"""`enkbf init`: a first job for `enkbf analyse`, from what a member and its readings state."""
