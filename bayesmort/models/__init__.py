"""The contract of a model, shocks, shared pieces, and a folder for each family."""
