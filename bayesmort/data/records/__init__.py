"""From a row for each life to deaths and exposures by age and year."""
