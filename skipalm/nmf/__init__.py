"""Non-negative matrix factorisation. Its public names are those in ``skipalm``."""
