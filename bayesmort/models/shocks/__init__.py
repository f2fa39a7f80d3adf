"""The option `shocks`: which years it marks, how large their excess is, and its removal."""
