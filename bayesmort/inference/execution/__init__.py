"""Running a PyMC graph: its density and gradient, and its variables at many draws."""
