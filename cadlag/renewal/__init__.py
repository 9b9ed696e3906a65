"""Semi-Markov models, in which the time already spent in a state matters."""
