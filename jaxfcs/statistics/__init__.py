"""The public functions of a system. Each checks its input, calls a method and reports."""
