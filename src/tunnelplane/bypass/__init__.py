"""A tunnel's legs, the choice between bypass and broker, and the order of what passes."""
