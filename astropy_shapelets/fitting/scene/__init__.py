"""Sources fitted together: profiles at many scales, their detail, and the sky."""
