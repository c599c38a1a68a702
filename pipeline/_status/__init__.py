"""Where the tests stand, for every audience: the terminal, the report and Prometheus."""
