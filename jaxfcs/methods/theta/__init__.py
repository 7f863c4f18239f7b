"""θ(s) as the dominant eigenvalue of W(s), its derivatives and its Legendre transform."""
