"""From the data of a block of queries to its matrices, loads and outputs."""
