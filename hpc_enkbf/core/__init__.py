"""What every layer shares: array types, errors, and small helpers."""
