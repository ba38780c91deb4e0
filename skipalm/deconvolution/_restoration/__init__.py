"""The sharp data, for a known kernel."""
