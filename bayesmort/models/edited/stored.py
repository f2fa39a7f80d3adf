"""The names under which a fit keeps what was read from its edited graph."""

LOG_RATES = "graph_log_rates"
# These two only if the edit changed the distribution of deaths.
DENSITIES, DISPERSION = "graph_log_densities", "graph_dispersion"
