"""A score-driven model as a process, with estimated or with given parameters."""
