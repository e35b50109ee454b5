"""Reading PSFs."""
