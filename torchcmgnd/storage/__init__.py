"""The JSON format of saved results, described in docs/layout.md."""
