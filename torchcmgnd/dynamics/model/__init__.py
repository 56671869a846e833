"""The score-driven recursion: its paths, its update rule and its filters."""
