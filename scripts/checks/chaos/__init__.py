"""The chaos run: its configuration, its talkers, its handsets and its faults."""
