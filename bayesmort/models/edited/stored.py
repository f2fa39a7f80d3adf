"""The names under which a fit keeps what was read from its edited graph."""

LOG_RATES = "graph_log_rates"
# These two only if the edit changed the distribution of deaths.
DENSITIES, DISPERSION = "graph_log_densities", "graph_dispersion"
# In the attributes of DISPERSION: what speaks against that distribution.
DOUBT = "doubt"
# In the attributes of its constants: that it was edited by hand, and why forecasts cannot follow.
EDIT, NOT_FOLLOWED = "edited", "edit_not_followed"
