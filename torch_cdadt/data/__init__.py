"""Where the two views come from: the synthetic generator, named data sets and users' files."""
