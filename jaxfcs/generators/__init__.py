"""W(s) in a real basis, and which of its unknowns are connected."""
