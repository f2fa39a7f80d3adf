"""The ways of drawing from a posterior. `inference.posterior` chooses among them."""
