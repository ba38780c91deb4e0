"""What the estimators share: the base class, progress, pickling and docstrings."""
