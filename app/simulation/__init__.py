"""Bad links without a network: the simulators and the relay."""
