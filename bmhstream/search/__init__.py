"""Finding similar bags and signatures in arrays. It knows no LMDB, so it serves memory too."""
