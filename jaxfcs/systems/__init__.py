"""What users type: its conversion, its checks, and the way to a generator."""
