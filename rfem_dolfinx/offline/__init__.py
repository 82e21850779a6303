"""Once per problem: the basis, the regions and the tables."""
