"""What the outside checks share. docs/testing.md describes the modules and the fixtures."""
