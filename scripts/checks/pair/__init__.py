"""A clustered pair of sidecars, and the faults that they must survive."""
