"""A sparse direct solver, made of batched dense operations."""
