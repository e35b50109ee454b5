"""The shapelet algebra on plain arrays."""
