"""Elimination unrolled entry by entry, for small systems in large batches."""
