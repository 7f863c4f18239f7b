"""From a factored generator to numbers with errors: the recursion, θ(s) and propagation."""
