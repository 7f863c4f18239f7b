"""Networks of harmonic modes, in phase space: the type of system, and all that it computes."""
