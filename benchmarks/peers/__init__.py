"""The solvers that a user would otherwise choose. Each runs on one rank."""
