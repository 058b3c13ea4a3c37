"""The algorithms and experiments of the BagMinHash paper (Ertl, KDD 2018), written to be read."""
