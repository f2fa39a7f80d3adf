"""What every model declares and supplies, and the path from a model to its fit."""
