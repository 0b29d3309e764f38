"""Sidecars in a cluster, and the faults that they must come through."""
