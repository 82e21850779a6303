"""Once for each query: choose a route, audit, repair."""
