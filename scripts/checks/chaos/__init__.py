"""The parts of the chaos run: what is deployed, who talks, who listens, and what goes wrong."""
