"""What all backends share: the compiled density, optimisation, chains, and checks of approximations."""
