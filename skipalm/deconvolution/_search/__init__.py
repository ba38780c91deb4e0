"""The search for the kernel."""
